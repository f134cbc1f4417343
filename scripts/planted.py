"""The default model against boosted trees, on real covariates in which an effect and its confounding are planted.

    python scripts/planted.py path/to/table.csv --leave-out COLUMN... [--designs N] [--rows N]

Each design draws a measured confounder from the table's own columns, as a sum of steps, waves, products and rules. The
hidden confounder, the dose, the controls and the outcome are simulated, and the true curve is half the dose.
"""

import argparse
import warnings
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware, markdown
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold, cross_val_predict

import torchnc

DOSES = np.linspace(-1.5, 1.5, 7)
_PIECES = 6
_FOLDS = KFold(5, shuffle=True, random_state=0)


def planted(x: pd.DataFrame, random: np.random.Generator) -> np.ndarray:
    """A function of the columns, with mean 0 and variance 1."""

    def score() -> np.ndarray:
        column = x.iloc[:, random.integers(x.shape[1])]
        if not pd.api.types.is_numeric_dtype(column):
            codes, levels = pd.factorize(column)
            return random.standard_normal(len(levels))[codes]
        return 3.5 * (column.rank(pct=True).to_numpy() - 0.5)

    def step() -> np.ndarray:
        values = score()
        return 1.0 * (random.choice([-1, 1]) * (values - np.quantile(values, random.uniform(0.3, 0.7))) > 0)

    kinds = (
        step,
        lambda: np.sin(random.uniform(1, 4) * score()),
        lambda: score() * score(),
        lambda: step() * score(),
        lambda: step() * step() * step(),
    )
    pieces = [kinds[random.integers(len(kinds))]() for _ in range(_PIECES)]
    total = sum(random.standard_normal() * (piece - piece.mean()) / max(piece.std(), 0.2) for piece in pieces)
    return total / total.std()


def on_trees(x: np.ndarray, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """Both stages as boosted trees; and trees for the covariates alone, with the true straight lines for the rest."""
    trees = HistGradientBoostingRegressor(random_state=0)
    predicted = cross_val_predict(trees, np.c_[rows.d, rows.z, x], rows.w, cv=_FOLDS)
    trees.fit(np.c_[rows.d, predicted, x], rows.y)
    stages = [trees.predict(np.c_[np.full(len(x), dose), rows.w, x]).mean() for dose in DOSES]
    y, d, z, w = (rows[name] - cross_val_predict(trees, x, rows[name], cv=_FOLDS) for name in "ydzw")
    slope = np.linalg.solve(np.c_[d, z].T @ np.c_[d, w], np.c_[d, z].T @ y)[0]
    lines = rows.y.mean() + slope * (DOSES - rows.d.mean())
    return {"two stages of trees": np.array(stages), "trees, then lines": lines}


def measure(table: pd.DataFrame, count: int, design: int) -> list[dict[str, object]]:
    random = np.random.default_rng(design)
    x = table.sample(min(count, len(table)), random_state=design).reset_index(drop=True)
    shared = planted(x, random)
    u = random.standard_normal(len(x))
    d = random.normal(0.6 * u + 0.6 * shared + 0.3 * planted(x, random), 0.7)
    y = random.normal(0.5 * d + u + 0.8 * shared + 0.5 * planted(x, random))
    rows = pd.DataFrame(
        {"y": y, "d": d, "z": random.normal(u, 0.6), "w": random.normal(u + 0.3 * shared, 0.6)}
    )
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "covariates": list(x)}
    found = []
    for name, model in {"default": "flexible", "linear": "linear"}.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchnc.TorchncWarning)
            curve = torchnc.fit(rows.join(x), **roles, model=model).dose_response(DOSES).to_frame()
        covered = curve.lower.le(DOSES / 2) & curve.upper.ge(DOSES / 2)
        found.append(
            {"method": name, "mse": ((curve.estimate - DOSES / 2) ** 2).mean(), "coverage": covered.mean()}
        )
    others = on_trees(pd.get_dummies(x).to_numpy(float), rows)
    return found + [
        {"method": name, "mse": ((curve - DOSES / 2) ** 2).mean()} for name, curve in others.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", type=Path)
    parser.add_argument("--leave-out", nargs="*", default=[])
    parser.add_argument("--designs", type=int, default=12)
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    table = pd.read_csv(options.path).drop(columns=options.leave_out).dropna(axis=1)
    with get_context("spawn").Pool(options.workers) as pool:
        found = pool.map(partial(measure, table, options.rows), range(options.designs), chunksize=1)
    means = pd.DataFrame([row for rows in found for row in rows]).groupby("method", sort=False).mean()
    print(f"{table.shape[1]} covariates, {options.designs} designs. {hardware()}")
    print(markdown(means.assign(error=means.mse**0.5)[["error", "coverage"]].reset_index()))


if __name__ == "__main__":
    main()
