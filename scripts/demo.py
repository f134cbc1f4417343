"""Fit the simulated registry, and write its negative-control curve beside the adjusted one and the truth."""

import argparse
import sys
import time
from pathlib import Path

from matplotlib.figure import Figure

import torchnc


def demo(rows: int, folder: Path, model: str) -> None:
    simulated = torchnc.simulate.registry(rows)
    start = time.perf_counter()
    study = torchnc.fit(simulated.data, **simulated.roles, model=model)
    curve = study.dose_response(simulated.doses)
    print(f"Simulated registry: {study.n_rows:,} births fitted in {time.perf_counter() - start:.1f} s.\n")
    print(study.summary())
    adjusted = torchnc.fit(simulated.data, **simulated.roles, model=model, method="adjusted")
    both = {"negative_control": curve, "adjusted": adjusted.dose_response(simulated.doses)}

    table = curve.to_frame().assign(adjusted=both["adjusted"].estimate, truth=simulated.truth())
    table = table.rename(columns={"estimate": "negative_control"})
    shown = table[["dose", "truth", "negative_control", "lower", "upper", "adjusted"]]
    print(f"\n{shown.round().astype(int).to_string(index=False)}\n")
    for name in both:
        print(f"Root mean square error, {name}: {((table[name] - table['truth']) ** 2).mean() ** 0.5:.0f} g")

    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    torchnc.Curves(both).plot(
        figure.add_subplot(),
        truth=simulated.truth,
        title=f"Simulated registry of {study.n_rows:,} births, confounded by unmeasured income",
        xlabel="Cigarettes a day",
        ylabel="Birth weight (g)",
    )
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / "simulated_registry.csv", index=False)
    figure.savefig(folder / "simulated_registry.png", dpi=200)
    print(f"Wrote simulated_registry.csv and simulated_registry.png to {folder}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=73_834)
    parser.add_argument("--out", type=Path, default=Path("results/demo"))
    parser.add_argument("--model", default="flexible")
    asked = parser.parse_args()
    if asked.rows < 1:
        parser.error("--rows must be positive")
    try:
        demo(asked.rows, asked.out, asked.model)
    except (torchnc.TorchncError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
