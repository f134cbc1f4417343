"""torchnc beside the same two stages in R's mgcv, both on one thread.

    OMP_NUM_THREADS=1 python scripts/benchmark_mgcv.py [--rows N]

torchnc's time is for a default fit, its checks, and a curve of 50 doses with a band. mgcv's is for its two
regressions alone. Without R and mgcv, only torchnc is timed.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import hardware, markdown

import torchnc

COVARIATES = ["x1", "x2", "x3", "x4"]
COUNTIES = 67
STAGES = """
library(mgcv)
data <- read.csv(commandArgs(TRUE)[1])
data$county <- factor(data$county)
terms <- ~ s(d, k = 32, bs = "cr") + s(p, bs = "cr") + ti(d, p, k = 7) + county +
    s(x1, bs = "cr") + s(x2, bs = "cr") + s(x3, bs = "cr") + s(x4, bs = "cr")
stage <- function(target, proxy) {
    bam(update(terms, target ~ .), data = cbind(data, target = target, p = proxy), discrete = TRUE)
}
cat(system.time(stage(data$y, fitted(stage(data$w, data$z))))[["elapsed"]])
"""


def table(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.standard_normal((rows, len(COVARIATES))), columns=COVARIATES)
    u = random.standard_normal(rows)
    county = random.integers(COUNTIES, size=rows)
    d = random.normal(u + 0.25 * x.sum(axis=1))
    y = random.normal(np.sin(d) + u + np.cos(x).sum(axis=1) + county / COUNTIES)
    return x.assign(y=y, d=d, z=random.normal(u), w=random.normal(u), county=county)


def torchnc_seconds(data: pd.DataFrame) -> float:
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w"}
    start = time.perf_counter()
    study = torchnc.fit(data, **roles, covariates=[*COVARIATES, "county"], categorical="county", device="cpu")
    study.dose_response(np.linspace(-2, 2, 50)).to_frame()
    return time.perf_counter() - start


def has_mgcv() -> bool:
    check = ["Rscript", "-e", "library(mgcv)"]
    return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0


def mgcv_seconds(data: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "stages.R")
        path = Path(folder, "table.csv")
        script.write_text(STAGES)
        data.to_csv(path, index=False)
        return float(subprocess.run(["Rscript", script, path], stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10**6)
    data = table(parser.parse_args().rows)
    if torch.get_num_threads() > 1:
        parser.error("set OMP_NUM_THREADS=1, so that both run on one thread")
    found = {"rows": len(data), "torchnc s": torchnc_seconds(data)}
    if has_mgcv():
        found["mgcv s"] = mgcv_seconds(data)
        found["ratio"] = found["torchnc s"] / found["mgcv s"]
    else:
        print("R with mgcv is not installed, so it was not timed. On Debian, install r-cran-mgcv.")
    print(f"{hardware()}\n\n{markdown(pd.DataFrame([found]))}")


if __name__ == "__main__":
    main()
