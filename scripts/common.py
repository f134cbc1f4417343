"""What the benchmark scripts share: the yardstick, fresh processes, and tables."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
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
    done = subprocess.run(
        [sys.executable, script, "--cell", json.dumps(cell)], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def markdown(frame: pd.DataFrame) -> str:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return "" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    rows = [list(frame.columns), ["---"] * frame.shape[1], *frame.astype(object).itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(text, row)) + " |" for row in rows)
