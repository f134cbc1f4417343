"""Time one command from three simulated national files to the three-group report, with its peak memory."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from torchnc.simulate.national import national_file

CONFIG = Path(__file__).parents[1] / "configs" / "pennsylvania.toml"
TARGET = 2e9


def benchmark(scratch: Path, rows: int, out: Path, model: str) -> bool:
    print(f"Writing three simulated files of {rows:,} rows.", flush=True)
    files = [national_file(scratch / f"simulated{year}.csv.zip", rows, year) for year in (1989, 1990, 1991)]
    text = CONFIG.read_text(encoding="utf-8").replace('\ntitle = "', '\ntitle = "Simulated files. ', 1)
    config = scratch / CONFIG.name
    config.write_text(f'model = "{model}"\n{text}', encoding="utf-8")
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "torchnc", "run", config, "--data", *files, "--out", out])
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{3 * rows:,} simulated rows, {model} model: {seconds:.1f} s, and {peak / 1e9:.2f} GB at the peak."
    )
    print(f"The target is under {TARGET / 1e9:g} GB.")
    return done.returncode == 0 and peak < TARGET


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="in each file")
    parser.add_argument("--out", type=Path, default=Path("results/simulated_national"))
    parser.add_argument("--model", default="flexible", choices=["flexible", "paper", "linear"])
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if benchmark(Path(scratch), asked.rows, asked.out, asked.model) else 1)


if __name__ == "__main__":
    main()
