"""Time, peak memory and distance from the exact curve, for each solver, size and rank.

    python scripts/benchmark_scaling.py [configs/scaling.toml] [--out results/scaling]

Each cell runs in a fresh process, and an interrupted run resumes. `cg` gives the exact curve. Every other fit
but the default one gets its penalties and lengthscales, so the distance is the solver's error alone.
"""

import argparse
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import Cells, hardware, markdown, peak_memory, serve_cell
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import torchnc


def measure(cell: dict[str, Any]) -> dict[str, Any]:
    name = cell["solver"]
    rank = cell.get("rank")
    fixed = cell.get("fixed", {})
    if name == "scikit-learn" or "single" in cell:
        import baselines  # Only these cells should carry scikit-learn's memory.
    if "single" in cell:
        return baselines.single_system(name, cell["n"]) | {"memory": peak_memory()}
    sample = torchnc.simulate.registry(cell["n"])
    times = []
    curves = []
    result = {}
    solver = {"name": name.removesuffix("_float32"), "rank": rank} if rank else name
    for seed in range(cell.get("repeats", 1)):
        start = time.perf_counter()
        if name == "scikit-learn":
            curves.append(baselines.scikit_learn_curve(sample, rank, seed, **fixed).tolist())
        else:
            precision = "float32" if name.endswith("float32") else "float64"
            study = torchnc.fit(
                sample.data, **sample.roles, solver=solver, precision=precision, seed=seed, **fixed
            )
            curves.append(study.dose_response(sample.doses, intervals=False).estimate.tolist())
        times.append(time.perf_counter() - start)
    if name == "cg":
        result["fixed"] = {"penalties": study.penalties, "lengthscales": study.lengthscales}
        result["iterations"] = [accuracy.iterations for accuracy in study.workspace.bridge.accuracies]
    result |= {"seconds": float(np.median(times)), "memory": peak_memory(), "curves": curves}
    return result | (
        {"errors": study.dose_response(sample.doses).std_error.tolist()} if name == "auto" else {}
    )


def scaling(config: dict[str, Any], cells: Cells) -> pd.DataFrame:
    rows = []
    for n in config["rows"]:
        exact, default = (cells.run({"solver": name, "n": n}) for name in ("cg", "auto"))
        found = [("cg", None, exact), ("auto", None, default)]
        given = {"n": n, "fixed": exact["fixed"]}
        if n <= config["dense_rows"]:
            found.append(("cholesky", None, cells.run({"solver": "cholesky", **given})))
        for name, ranks in config["ranks"].items():
            for rank in (rank for rank in ranks if rank < n):
                found.append(
                    (
                        name,
                        rank,
                        cells.run({"solver": name, "rank": rank, "repeats": config["repeats"], **given}),
                    )
                )
        for name, rank, result in found:
            # Another seed would also search other rows, and so fit another model than the exact one.
            gaps = np.abs(np.subtract(result["curves"][0], exact["curves"][0])) / default["errors"]
            figures = {
                "seconds": result["seconds"],
                "T0": result["seconds"] / cells.t0,
                "GB": result["memory"],
            }
            rows.append({"rows": n, "solver": name, "rank": rank, **figures, "distance": gaps.max()})
    return pd.DataFrame(rows)


def sooner(table: pd.DataFrame) -> pd.DataFrame:
    """For each distance that scikit-learn reaches, Nyström's time to the same one, interpolated in logs."""
    baseline = table[table.solver == "scikit-learn"]
    result = baseline[["rank", "distance", "seconds"]].copy()
    for name in ("nystrom", "nystrom_float32"):
        ours = table[table.solver == name].sort_values("seconds")
        best = np.minimum.accumulate(ours.distance.to_numpy())[::-1]
        logs = np.interp(
            np.log(baseline.distance), np.log(best), np.log(ours.seconds.to_numpy()[::-1]), left=np.nan
        )
        result[f"{name} sooner by"] = baseline.seconds / np.exp(logs)
    return result


def plot(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    seconds, memory, distance = figure.subplots(1, 3)
    largest = table[table.rows == table.rows.max()]
    for place, (name, rows) in enumerate(table.groupby("solver", sort=False)):
        style = {"color": f"C{place}", "marker": "osv^DPX"[place % 7], "markersize": 5}
        line = rows[rows["rank"].isna() | (rows["rank"] == 512)]
        seconds.loglog(line.rows, line.seconds, label=name, **style)
        memory.loglog(line.rows, line.GB, **style)
        ranks = largest[(largest.solver == name) & (largest.distance > 0)]
        distance.loglog(ranks.seconds, ranks.distance, **style)
    seconds.set(xlabel="rows", ylabel="seconds", title="Time (rank 512)")
    memory.set(xlabel="rows", ylabel="GB", title="Peak memory (rank 512)")
    distance.set(xlabel="seconds", ylabel="largest gap, standard errors")
    distance.set_title(f"Distance from exact, {table.rows.max():,} rows")
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:,g}")
        axis.set_minor_formatter("")
    figure.legend(loc="outside lower center", ncols=7, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "config", nargs="?", type=Path, default=Path(__file__).parents[1] / "configs/scaling.toml"
    )
    parser.add_argument("--out", type=Path, default=Path("results/scaling"))
    options = parser.parse_args()
    config = tomllib.loads(options.config.read_text())
    cells = Cells(__file__, options.out)
    table = scaling(config, cells)
    table.to_csv(options.out / "table.csv", index=False)
    plot(table, options.out / "scaling.png")
    n = config["single_system_rows"]
    single = [
        {"library": name, **cells.run({"solver": name, "n": n, "single": True})}
        for name in ("gpytorch", "cg")
    ]
    print(f"{hardware()}; T0 = {cells.t0:.2f} s\n\n{markdown(table)}")
    print(f"\n{markdown(sooner(table[table.rows == table.rows.max()]))}")
    print(f"\nOne kernel system on {n:,} rows\n\n{markdown(pd.DataFrame(single))}")


if __name__ == "__main__":
    serve_cell(measure)
    main()
