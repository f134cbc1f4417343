"""Run simulation experiments from configs/experiments/. An interrupted run resumes where it stopped.

    python scripts/experiment.py configs/experiments/records.toml [--quick] [--seeds N] [--workers N]

A config holds `[[runs]]`. A run names a `design` of torchnc.simulate with its `n` and `args`, an `effect` of
effects.py, `fit` keywords and a number of `seeds`, from `first_seed` or 0; `[defaults]` fills in what it leaves
out. `sweep` repeats the run for each combination of values, where "args.dim_x" reaches into a table and
`estimator` picks keywords from `[estimators]`, and `{ count = 60 }` stands for 0 to 59. `noise` adds that many
covariates that affect nothing. `search = false` in `fit` switches the default model's search off.
`quick` replaces keys under --quick. With `pool = "design"`, the cells that
differ only in that swept value are printed as one row.

`grid = [low, high]` measures the error on 100 doses in that range, and `distance` moves the outcome's mean that many
standard deviations from zero. `formulas = true` computes the paper's model by paper_formulas.py, which shares its
work between the cells of a seed if `seeds_at_once = 1`. `plot` lists the swept values to draw the error against, or
maps them to their labels.
"""

import argparse
import copy
import json
import time
import tomllib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import paper_formulas
import torch
from common import finished, hardware, markdown
from effects import EFFECTS, Answers
from matplotlib.figure import Figure
from tqdm import tqdm

import torchnc

Cell = dict[str, Any]
_INDEPENDENT = 10**6
"""Added to a seed to draw a second sample."""
_WELL_COVERED = 0.85
"""With 20 seeds, a design whose intervals hold their level seldom covers less than this."""


def cells(config: dict[str, Any], quick: bool) -> Iterator[tuple[dict[str, Any], Cell, range]]:
    """Each cell's row labels, its settings and its seeds."""
    for given in config["runs"]:
        run = {"args": {}, "fit": {}, "effect": "average", "sweep": {}} | config.get("defaults", {}) | given
        smaller = run.get("quick", {}) if quick else {}
        sweep = run["sweep"] | smaller.get("sweep", {})
        for values in product(*(range(v["count"]) if isinstance(v, dict) else v for v in sweep.values())):
            cell = copy.deepcopy(run | smaller)
            for key, value in zip(sweep, values, strict=True):
                *tables, last = key.split(".")
                target = cell
                for table in tables:
                    target = target.setdefault(table, {})
                target[last] = value
            if "estimator" in cell:
                cell["fit"] = config["estimators"][cell["estimator"]] | cell["fit"]
            labels = {"run": cell.get("label", cell["design"]), "n": cell["n"]}
            labels |= {key.split(".")[-1]: value for key, value in zip(sweep, values, strict=True)}
            keys = ["design", "n", "args", "effect", "fit", *(["noise"] if cell.get("noise") else [])]
            keys += [key for key in ("grid", "distance") if key in cell]
            keys += ["formulas"] if cell.get("formulas") and cell["fit"].get("model") == "paper" else []
            first = cell.get("first_seed", 0)
            yield labels, {key: cell[key] for key in keys}, range(first, first + cell["seeds"])


def counted(seeds: range, count: int | None) -> range:
    return range(seeds.start, seeds.start + count) if count else seeds


def measure(job: tuple[str, int]) -> dict[str, Any]:
    (key, seed) = job
    start = time.perf_counter()
    cell = json.loads(key)
    design = getattr(torchnc.simulate, cell["design"])

    def draw(sample: int) -> torchnc.simulate.Simulation:
        own = seed + sample * _INDEPENDENT
        drawn = design(cell["n"], own, **cell["args"]).with_noise(cell.get("noise", 0), own)
        if "grid" in cell:
            drawn = replace(drawn, doses=tuple(np.linspace(*cell["grid"], 100).tolist()))
        return _moved(drawn, cell["distance"]) if "distance" in cell else drawn

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if cell.get("formulas"):
            scores = {"": _by_formulas(draw(0), cell)}
        else:
            options = cell["fit"]
            if "search" in options:
                options["model"] = torchnc.FlexibleModel(options.pop("search"))
            answers = EFFECTS[cell["effect"]](draw, options)
            quantities = answers if isinstance(answers, dict) else {"": answers}
            scores = {name: _scored(found) for name, found in quantities.items()}
    shared = {
        "warnings": sorted({item.category.__name__ for item in caught}),
        "seconds": time.perf_counter() - start,
    }
    return {
        "cell": key,
        "seed": seed,
        "found": {name: found | shared for name, found in scores.items()},
    }


def _moved(sample: torchnc.simulate.Simulation, distance: float) -> torchnc.simulate.Simulation:
    outcome = sample.data[sample.roles["outcome"]]
    shift = distance * outcome.std() - outcome.mean()
    data = sample.data.assign(**{outcome.name: outcome + shift})
    return replace(sample, data=data, curve=lambda doses: sample.curve(doses) + shift)


def _by_formulas(sample: torchnc.simulate.Simulation, cell: Cell) -> dict[str, Any]:
    """The keys of `_scored`, for a curve without intervals."""
    options = {key: value for key, value in cell["fit"].items() if key != "model"}
    curves = np.array([paper_formulas.dose_response(sample, **options), sample.truth()])
    estimate, truth = {"average": curves, "difference": curves[:, 1:] - curves[:, :1]}[
        cell["effect"]
    ].tolist()
    found = {"estimate": estimate, "std_error": [np.nan], "truth": truth, "supported": [0, 0], "robust": []}
    return found | dict.fromkeys(("pointwise", "band_width", "simultaneous"), np.nan)


def _scored(answers: Answers) -> dict[str, Any]:
    frames = [
        found.to_frame().assign(truth=truth) for found, truth in answers if isinstance(found, torchnc.Curve)
    ]
    sets = [(found, truth[0]) for found, truth in answers if isinstance(found, torchnc.RobustContrast)]
    whole = pd.concat(frames)
    covered = whole.truth.between(whole.lower, whole.upper)
    return {
        **{column: whole[column].tolist() for column in ("estimate", "std_error", "truth")},
        "pointwise": covered.mean(),
        "supported": [int((covered & whole.supported).sum()), int(whole.supported.sum())],
        "robust": [
            [truth in found, bool(np.isfinite([found.lower, found.upper]).all())] for found, truth in sets
        ],
        "band_width": (whole.band_upper - whole.band_lower).mean(),
        "simultaneous": np.mean([f.truth.between(f.band_lower, f.band_upper).all() for f in frames]),
    }


def summarise(records: list[dict[str, Any]]) -> dict[str, Any]:
    estimates, errors, truth = (
        np.array([r[key] for r in records]) for key in ("estimate", "std_error", "truth")
    )
    squared = ((estimates - truth) ** 2).mean(1)
    count = len(records)
    spread = estimates.std(0, ddof=1).mean() if count > 1 else np.nan
    covered, supported = np.sum([r["supported"] for r in records], axis=0)
    largest = (np.abs(estimates - truth) / errors).max(1)
    robust, bounded = np.mean([pair for r in records for pair in r["robust"]] or [[np.nan] * 2], axis=0)
    return {
        "seeds": count,
        "robust": robust,
        "bounded": bounded,
        "mse": squared.mean(),
        "mse_se": squared.std(ddof=1) / count**0.5 if count > 1 else np.nan,
        "rmse": squared.mean() ** 0.5,
        "mean": estimates.mean(),
        "sd": spread,
        "pointwise": np.mean([r["pointwise"] for r in records]),
        "simultaneous": np.mean([r["simultaneous"] for r in records]),
        "supported": covered / supported if supported else np.nan,
        "band_width": np.mean([r["band_width"] for r in records]),
        "se_over_sd": errors.mean() / spread,
        "se_over_rmse": errors.mean() / squared.mean() ** 0.5,
        "largest_gap": largest.mean(),
        "worst_gap": largest.max(),
        "weak": sum("WeakProxyWarning" in r["warnings"] for r in records),
        "misfit": sum("MisfitWarning" in r["warnings"] for r in records),
        "inexact": sum("AccuracyWarning" in r["warnings"] for r in records),
        "seconds": np.mean([r["seconds"] for r in records]),
    }


def pooled(table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """One row for each value of `labels`, in which each cell counts once."""
    cells = table.assign(well_covered=table.pointwise >= _WELL_COVERED).groupby(labels, sort=False)
    return cells.agg(
        cells=("seeds", "size"),
        seeds=("seeds", "min"),
        median_rmse=("rmse", "median"),
        pointwise=("pointwise", "mean"),
        well_covered=("well_covered", "sum"),
        least=("pointwise", "min"),
        simultaneous=("simultaneous", "mean"),
        se_over_rmse=("se_over_rmse", "mean"),
        misfit=("misfit", "sum"),
        weak=("weak", "sum"),
    ).reset_index()


def plot(table: pd.DataFrame, axes: list[str] | dict[str, str], path: Path) -> None:
    """A panel for each run: the error against whichever of `axes` it varies, with a line for each estimator.

    An estimator that does not vary along the axis is a level line.
    """
    labels = axes if isinstance(axes, dict) else dict(zip(axes, axes, strict=True))
    runs = list(table.groupby("run", sort=False))
    names = list(table.estimator.unique())
    figure = Figure(figsize=(3.3 * len(runs), 3.4), layout="constrained")
    lines = {}
    for ax, (label, rows) in zip(figure.subplots(1, len(runs), squeeze=False)[0], runs, strict=True):
        axis = max(labels, key=lambda name: rows[name].nunique())
        for name, line in rows.sort_values(axis).groupby("estimator", sort=False):
            colour = f"C{names.index(name)}"
            marker = "os^D"[names.index(name) % 4]
            if line[axis].isna().all():
                lines[name] = ax.axhline(line.mse.mean(), color=colour, linestyle="--")
            else:
                lines[name] = ax.errorbar(
                    line[axis], line.mse, line.mse_se, color=colour, marker=marker, markersize=4, capsize=2
                )
        ax.set(xscale="log", yscale="log", xlabel=labels[axis], title=label)
        if len(ticks := rows[axis].dropna().unique()) <= 5:
            ax.set_xticks(ticks, [f"{tick:,g}" for tick in ticks])
            ax.set_xticks([], minor=True)
    figure.axes[0].set_ylabel("mean squared error ± s.e.")
    figure.legend(
        [lines[n] for n in names], names, loc="outside lower center", ncols=len(names), frameon=False
    )
    figure.savefig(path, dpi=100)


def run(path: Path, options: argparse.Namespace) -> None:
    config = tomllib.loads(path.read_text())
    folder = options.out / path.stem
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "seeds.jsonl"
    if options.fresh:
        log.unlink(missing_ok=True)
    plan = [
        (labels, [(json.dumps(cell, sort_keys=True), seed) for seed in counted(seeds, options.seeds)])
        for labels, cell, seeds in cells(config, options.quick)
    ]
    done = {(record["cell"], record["seed"]): record for record in finished(log)}
    # A few seeds at a time, so that a run stopped early has covered every cell, and a design is set up seldom.
    jobs = sorted(
        {job: None for _, wanted in plan for job in wanted if job not in done},
        key=lambda job: (job[1] // config.get("seeds_at_once", 10), json.loads(job[0])["n"]),
    )
    if jobs and not options.report:
        threads = options.threads or max(1, torch.get_num_threads() // options.workers)
        with (
            get_context("spawn").Pool(options.workers, torch.set_num_threads, (threads,)) as pool,
            log.open("a") as file,
        ):
            for record in tqdm(pool.imap_unordered(measure, jobs), path.stem, len(jobs), disable=None):
                print(json.dumps(record), file=file, flush=True)
                done[record["cell"], record["seed"]] = record
            pool.close()
            pool.join()
    measured = [(labels, [done[job] for job in wanted if job in done]) for labels, wanted in plan]
    measured = [
        (labels | ({"quantity": name} if name else {}), [record["found"][name] for record in records])
        for labels, records in measured
        for name in (records[0]["found"] if records else ())
    ]
    names = pd.DataFrame([labels for labels, _ in measured])
    table = names.join(pd.DataFrame([summarise(records) for _, records in measured]))
    table.to_csv(folder / "table.csv", index=False)
    if "plot" in config:
        plot(table, config["plot"], folder / "plot.png")
    if "pool" in config:
        shown = pooled(table, [name for name in names if name != config["pool"]])
    else:
        shown = table[[*names.columns, "seeds", *config["show"]]]
    print(f"\n{config['title']} ({hardware()})\n\n{markdown(shown)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("configs", nargs="+", type=Path)
    parser.add_argument("--quick", action="store_true", help="the small size of each run")
    parser.add_argument("--seeds", type=int, help="this many seeds for every run")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--threads", type=int, help="for each worker")
    parser.add_argument(
        "--fresh", action="store_true", help="forget earlier results, as after a change of code"
    )
    parser.add_argument("--report", action="store_true", help="tabulate what is finished, and run nothing")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    for path in options.configs:
        run(path, options)


if __name__ == "__main__":
    main()
