"""Time and peak memory of fits and their curves, each in a fresh process, in seconds and in T₀.

python scripts/benchmark_fit.py                   every suite, which takes about twenty minutes on two cores
python scripts/benchmark_fit.py registry wide     only these
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from common import REGISTRY_ROWS, hardware, in_fresh_process, markdown, peak_memory, serve_cell, yardstick

import torchnc

Cell = dict[str, Any]
_NAMED = ("bowl", "skewed", "costs", "threshold", "demand", "cosine")
_DESIGNS = {name: {"design": name} for name in _NAMED}
_DESIGNS |= {
    f"random {design}": {"design": "random_design", "args": {"design": design}} for design in range(200, 206)
}
_DESIGNS |= {
    f"register {design}": {"design": "register_design", "args": {"design": design}}
    for design in range(200, 208)
}
_EXACT = {"fit": {"solver": "cg"}, "doses": 7, "compared": True}
SUITES: dict[str, dict[str, Cell]] = {
    "registry": {
        "registry": {"repeats": 3},
        "registry, float32": {"fit": {"precision": "float32"}},
        "registry, linear model": {"fit": {"model": "linear"}},
    },
    "designs": _DESIGNS,
    "small": {f"{name}, 4,000 rows": cell | {"n": 4000, "warm": True} for name, cell in _DESIGNS.items()},
    "wide": {"3,100 counties and 500 covariates": {"wide": True}},
    "high_dimensional": {"high_dimensional": {"design": "high_dimensional"}},
    "busy": {"registry, beside busy processes": {"busy": True}},
    "cg": {"registry, cg": _EXACT | {"intervals": False}, "bowl, cg": _EXACT | {"design": "bowl"}},
    "outcomes": {
        "a plain fit and curve": {"design": "follow_up", "plain": True},
        "survival at 3 doses and 20 times": {"design": "follow_up", "times": 20},
        "within a million pairs": {"design": "siblings", "n": 2 * 10**6, "doses": 2},
    },
    "controls": {f"{count} control outcomes": {"controls": count, "repeats": 3} for count in (0, 50)},
    "screening": {"one fit": {"repeats": 3}, "30 candidates": {"candidates": 30, "repeats": 3}},
    "growth": {f"{n:,} rows": {"n": n} for n in (10 * REGISTRY_ROWS, 10**7)},
}


def measure(cell: Cell) -> dict[str, Any]:
    if "controls" in cell:
        return _with_controls(cell["controls"])
    if "candidates" in cell:
        return _with_candidates(cell["candidates"])
    design = getattr(torchnc.simulate, cell.get("design", "registry"))
    sample = design(cell.get("n", REGISTRY_ROWS), **cell.get("args", {}))
    data, roles = _widened(sample) if cell.get("wide") else (sample.data, sample.roles)
    if cell.get("plain"):
        data = data.assign(y=data.y < 1)
        roles = roles | {"event": None}
    if cell.get("warm"):  # A small fit is shorter than the imports that the first one makes.
        torchnc.fit(data[:1500], **roles)
    doses = np.linspace(min(sample.doses), max(sample.doses), cell.get("doses", 50))
    if known := design is torchnc.simulate.registry and not cell.get("compared"):
        doses[: len(sample.doses)] = sample.doses
    with (
        _busy_processes(2 * (os.cpu_count() or 1) * cell.get("busy", 0)),
        warnings.catch_warnings(record=True) as said,
    ):
        found = {"T0 here s": yardstick()} if cell.get("busy") else {}
        start = time.perf_counter()
        study = torchnc.fit(data, **roles, **cell.get("fit", {}))
        fitted = time.perf_counter()
        if "times" in cell:
            curve = study.survival(sample.doses, np.linspace(0.1, 2, cell["times"]))
        else:
            curve = study.dose_response(doses, intervals=cell.get("intervals", True))
        curve.to_frame()
        done = time.perf_counter()
    found |= {
        "rank": study.workspace.bridge.second.accuracy.rank,
        "fit s": fitted - start,
        "curve s": done - fitted,
    }
    found |= {"peak GB": peak_memory(), "warnings": " ".join(sorted({w.category.__name__ for w in said}))}
    if cell.get("compared"):
        default = torchnc.fit(data, **roles).dose_response(doses)
        return found | {
            "default's gap, s.e.": float(
                np.max(np.abs(default.estimate - curve.estimate) / default.std_error)
            )
        }
    if known:
        errors = curve.estimate[: len(sample.doses)] - sample.truth()
        worst = np.max(np.abs(errors) / curve.std_error[: len(errors)])
        found |= {"rmse": float(np.mean(errors**2) ** 0.5), "worst, s.e.": float(worst)}
    if cell.get("repeats"):
        start = time.perf_counter()
        study.dose_response(doses + 0.01).to_frame()
        found["further curve s"] = time.perf_counter() - start
    return found


def _with_controls(count: int) -> dict[str, Any]:
    """The registry by the conventional method. Each control is a diagnosis that goes with the birth order."""
    sample = torchnc.simulate.registry(REGISTRY_ROWS)
    chances = 0.04 * sample.data[["birth_order"]].to_numpy().clip(1, 3)
    flags = np.random.default_rng(0).random((REGISTRY_ROWS, count)) < chances
    controls = pd.DataFrame(flags).add_prefix("diagnosis")
    roles = sample.roles | {"nc_treatment": None, "nc_outcome": list(controls), "method": "conventional"}
    data = sample.data.join(controls)
    start = time.perf_counter()
    study = torchnc.fit(data, **roles)
    fitted = time.perf_counter()
    if count:
        study.falsification(20, reference=5, scale="ratio")
    else:
        study.dose_response([5, 20])
    return {"fit s": fitted - start, "curve s": time.perf_counter() - fitted, "peak GB": peak_memory()}


def _with_candidates(count: int) -> dict[str, Any]:
    """The screening alone. Each candidate is a noisy copy of a parent's education."""
    sample = torchnc.simulate.registry(REGISTRY_ROWS)
    roles = {key: value for key, value in sample.roles.items() if not key.startswith("nc_")}
    copied = sample.data[["mother_education", "father_education"] * (count // 2)].to_numpy(float)
    candidates = pd.DataFrame(np.random.default_rng(0).normal(copied, 2 * copied.std(0))).add_prefix("copy")
    data = sample.data.join(candidates)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=torchnc.DataWarning):
        torchnc.screen_controls(data, **roles, candidates=list(candidates))
    return {"fit s": time.perf_counter() - start, "curve s": 0, "peak GB": peak_memory()}


def _widened(sample: torchnc.simulate.Simulation) -> tuple[pd.DataFrame, dict[str, Any]]:
    random = np.random.default_rng(0)
    size = len(sample.data)
    noise = pd.DataFrame(random.standard_normal((size, 484))).add_prefix("noise")
    data = sample.data.assign(county=random.integers(3100, size=size)).join(noise)
    return data, sample.roles | {"covariates": [*sample.roles["covariates"], *noise]}


@contextmanager
def _busy_processes(count: int) -> Iterator[None]:
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def _typical(name: str, cell: Cell) -> dict[str, Any]:
    """Of the cell's repeats, the one with the median time, or the faster of the middle two."""
    runs = [in_fresh_process(__file__, cell) for _ in range(cell.get("repeats", 1))]
    return {
        "work": name,
        **sorted(runs, key=lambda r: r.get("fit s", 0) + r.get("curve s", 0))[(len(runs) - 1) // 2],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", help=", ".join(SUITES))
    chosen = parser.parse_args().suites or list(SUITES)
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(sorted(unknown))}")
    print(hardware())
    for suite in chosen:
        t0 = yardstick()
        table = pd.DataFrame([_typical(name, cell) for name, cell in SUITES[suite].items()])
        if "fit s" in table:
            table["both T0"] = (table["fit s"] + table["curve s"]) / t0
        for seconds, ratio in (("further curve s", "further T0"), ("T0 here s", "T0's slowdown")):
            if seconds in table:
                table[ratio] = table[seconds] / t0
        print(f"\n{suite}; T0 = {t0:.2f} s\n\n{markdown(table)}", flush=True)


if __name__ == "__main__":
    serve_cell(measure)
    main()
