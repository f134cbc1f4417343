"""What the benchmark scripts share: the yardstick, fresh processes, and tables."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch

REGISTRY_ROWS = 73_834


def yardstick() -> float:
    """T₀ in seconds: the best of three float64 products FᵀF, with F of shape 73,834 × 1,024."""
    features = torch.randn(REGISTRY_ROWS, 1024, dtype=torch.float64)
    times = []
    for _ in range(3):
        start = time.perf_counter()
        features.T @ features
        times.append(time.perf_counter() - start)
    return min(times)


def hardware() -> str:
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    names = [line.split(":")[1].strip() for line in info.splitlines() if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, torch {torch.__version__}"


def peak_memory() -> float:
    """This process's largest resident size so far, in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(script: str, cell: dict[str, Any]) -> dict[str, Any]:
    """Run `script --cell JSON`, and read the JSON on the last line that it prints."""
    command = [sys.executable, script, "--cell", json.dumps(cell)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def serve_cell(measure: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    """If `in_fresh_process` started this process, measure its cell and exit."""
    if sys.argv[1:2] == ["--cell"]:
        print(json.dumps(measure(json.loads(sys.argv[2]))))
        sys.exit()


def finished(log: Path) -> list[dict[str, Any]]:
    """The records of a file of JSON lines. A line that an interrupted run cut short is removed."""
    text = log.read_bytes() if log.exists() else b""
    whole = text[: text.rfind(b"\n") + 1]
    if whole != text:
        os.truncate(log, len(whole))
    return [json.loads(line) for line in whole.splitlines()]


class Cells:
    """Measurements in fresh processes, kept in a folder so that none is made twice. Delete it to start afresh."""

    def __init__(self, script: str, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.script = script
        self.log = folder / "cells.jsonl"
        self.done = {json.dumps(record["cell"]): record["result"] for record in finished(self.log)}
        self.t0 = self._kept("T0", yardstick)

    def run(self, cell: dict[str, Any]) -> dict[str, Any]:
        return self._kept(cell, lambda: in_fresh_process(self.script, cell))

    def _kept(self, cell: object, measure: Callable[[], Any]) -> Any:
        if json.dumps(cell) not in self.done:
            self.done[json.dumps(cell)] = result = measure()
            with self.log.open("a") as file:
                print(json.dumps({"cell": cell, "result": result}), file=file)
        return self.done[json.dumps(cell)]


def markdown(frame: pd.DataFrame) -> str:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return "" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    rows = [list(frame.columns), ["---"] * frame.shape[1], *frame.astype(object).itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(text, row)) + " |" for row in rows)
