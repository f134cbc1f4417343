"""Configs for the small simulated table, and the command run on them."""

from pathlib import Path

import pandas as pd

from torchnc.cli import main

ROOT = Path(__file__).parents[2]
BASE = {
    "data": '"people.csv"',
    "outcome": '"y"',
    "treatment": '"d"',
    "nc_treatment": '"z"',
    "nc_outcome": '"w"',
    "covariates": '["x"]',
    "model": '"linear"',
}


def config(folder, data, more="", /, **changes):
    """Write `data` and a config for it. Values are TOML, and None leaves a key out."""
    data.to_csv(folder / "people.csv", index=False)
    lines = [f"{key} = {value}\n" for key, value in (BASE | changes).items() if value is not None]
    (folder / "study.toml").write_text("".join(lines) + more, encoding="utf-8")
    return folder / "study.toml"


def run(path, *arguments):
    """Run a config into the folder `out` beside it, and return a reader of its tables."""
    assert main(["run", str(path), "--out", str(path.parent / "out"), *map(str, arguments)]) == 0
    return lambda stem: pd.read_csv(path.parent / "out" / f"{stem}.csv")
