"""One process of a distributed test: `distributed_worker.py SCENARIO OUTPUT`."""

import json
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import torchnc
from tests.samples import DOSES, ROLES, table

CUTS = {2: [0, 900, 1300], 3: [0, 50, 1000, 1300]}
FITS = {
    "auto": {},
    "random_features": {"solver": torchnc.RandomFeatures(64), "sampling_weights": "s"},
    "cg": {"solver": torchnc.CG(128)},
    "paper": {"model": "paper", "solver": torchnc.Nystrom(64), "split": 0.5},
}


def whole():
    """Clusters span the shares, and only the last share holds the level "rare"."""
    data = table(1300).assign(c=np.arange(1300) % 97, s=1 + np.arange(1300) % 3)
    return data.assign(
        group=np.where(data.index >= 1260, "rare", data.group), z=data.z.mask(data.index % 101 == 0)
    )


def answers(data, **options):
    curves = {}
    for name, settings in FITS.items():
        study = torchnc.fit(data, **ROLES, cluster="c", device="cpu", **settings, **options)
        curves[name] = study.dose_response(DOSES, by="group")
        if name == "auto":
            curves["treated"] = study.dose_response(treated_at=0.5)
            curves["population"] = study.dose_response(DOSES, population=data[data.x > 0].dropna())
    flagged = torchnc.fit(
        data.assign(d=data.d > 0), **ROLES, solver=torchnc.Nystrom(32), device="cpu", **options
    )
    curves["debiased"] = flagged.debiased(2)
    few = torchnc.fit(
        data.assign(c=data.c % 12), **ROLES, cluster="c", model="linear", device="cpu", **options
    )
    curves["few clusters"] = few.dose_response(DOSES)
    timed = data.assign(y=data.y.abs(), ended=data.index % 3)
    paired = torchnc.fit(
        timed, **ROLES, event="ended", censored=0, within="c", model="linear", device="cpu", **options
    )
    curves["survival"] = paired.survival(DOSES, [4, 5])
    curves["policies"] = paired.policies({"halve": {"multiply": 0.5}}, at_time=5, cause=2)
    late = timed.assign(joined=timed.y * (data.index % 4) / 5)
    linear = {"model": "linear", "device": "cpu", **options}
    usual = torchnc.fit(late, **ROLES, method="adjusted", event="ended", censored=0, entry="joined", **linear)
    curves["entry"] = usual.dose_response(DOSES, at_time=5)
    curves["hazards"] = usual.ratios(DOSES, cause=1)
    dated = data.assign(day=data.index % 400, case=1 * (data.y > 7))
    curves["series"] = torchnc.fit(dated, **ROLES, time="day", **linear).dose_response(DOSES)
    sampled = ROLES | {"outcome": "case", "case_control": True, "cluster": ["c", "day"]}
    curves["odds"] = torchnc.fit(dated, **sampled, **linear).ratios(DOSES)
    columns = ["estimate", "std_error", "band_upper", "supported"]
    found = {name: curve.to_frame()[columns].to_numpy(float).tolist() for name, curve in curves.items()}
    checks = [*few.check().statistic.dropna(), *few.check().p_value[-1:], *flagged.check().statistic]
    gaps = data.assign(w=data.w.mask(data.index % 5 == 0))
    usual = torchnc.fit(gaps, **ROLES, method="conventional", model="linear", device="cpu", **options)
    controls = usual.falsification(1, 0)
    found["controls"] = [*controls.estimate, *controls.std_error, np.log(controls.joint.p_value)]
    more = data.assign(third=data.z + data.w + 3 * np.sin(data.index))
    named = {"outcome": "y", "treatment": "d", "covariates": "x", "candidates": ["z", "w", "third"]}
    with warnings.catch_warnings(action="ignore", category=torchnc.DataWarning):
        screened = torchnc.screen_controls(more, **named, cluster="c", device="cpu", **options)
    found["screening"] = screened.pairs.f_statistic.tolist()
    return found | {"checks": np.log(checks).tolist(), "robust": few.robust_contrast(1, 0).intervals}


def main(scenario, output):
    with torchnc.process_group("cpu", timeout=5 if scenario == "hang" else 100) as processes:
        start, stop = CUTS[processes.size][processes.rank : processes.rank + 2]
        share, last = whole()[start:stop], processes.rank == processes.size - 1
        if last and scenario == "bad data":
            share = share.assign(x=share.x.mask(share.index == 1234, np.inf))
        if last and scenario in ("death", "hang"):
            stop_here = (lambda *_: os._exit(9)) if scenario == "death" else (lambda *_: time.sleep(60))
            torchnc.solvers.Nystrom.prepare = stop_here
        found = answers(share, distributed=True)
        if processes.rank == 0:
            Path(output).write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
