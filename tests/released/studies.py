"""The studies that each release leaves behind as files, and the questions put to them.

With a release first on the path, `python -m tests.released.studies FOLDER` writes its files and answers. A
folder is never written twice: a new format version gets a new one.
"""

import json
import sys
import warnings
from pathlib import Path

import gpytorch.kernels as gp
import numpy as np

import torchnc
from tests.samples import DOSES, ROLES, table

N = 80
DATA = table(N).assign(c=np.arange(N) % 20, id=np.arange(N) // 2, n=1 + np.arange(N) % 3)
DATA = DATA.assign(s=1 + DATA.x.abs(), z2=DATA.z**2 + DATA.v, w2=DATA.w + np.sin(7 * DATA.x))
SOLVERS = {
    "cholesky": torchnc.Cholesky(),
    "nystrom": torchnc.Nystrom(20),
    "random_features": torchnc.RandomFeatures(16),
    "cg": torchnc.CG(20, tolerance=1e-9),
}
FEW = {"solver": SOLVERS["nystrom"]}
STUDIES = {
    **{
        f"{model}_{name}": (DATA, {"model": model, "solver": solver})
        for model in ("flexible", "paper", "linear")
        for name, solver in SOLVERS.items()
    },
    "weights": (DATA, FEW | {"frequency_weights": "n", "sampling_weights": "s"}),
    "clusters": (DATA, FEW | {"cluster": "id", "nc_treatment": ["z", "z2"], "nc_outcome": ["w", "w2"]}),
    "split": (DATA, {"split": 0.5, "frequency_weights": "n", "seed": 3}),
    "two_tables": (DATA.drop(columns="y"), {"outcome_data": table(60, seed=1).drop(columns="w")}),
    "instruments": (
        DATA.assign(z=DATA.z + DATA.d),
        FEW | {"instruments": "z", "nc_treatment": None, "nc_outcome": None},
    ),
    "gpytorch": (
        DATA,
        FEW | {"kernels": {"covariates": gp.ScaleKernel(gp.MaternKernel()), "modifiers": gp.LinearKernel()}},
    ),
    "adjusted": (DATA, FEW | {"method": "adjusted", "lengthscales": {"x": 2.0}}),
    "no_covariates": (
        DATA.assign(d=DATA.d.clip(lower=0)),
        {"covariates": None, "modifiers": None, "solver": "nystrom", "penalties": {"stage1": 0.01}},
    ),
    "risk": (
        DATA.assign(y=DATA.y > 5.5, d=np.where(DATA.d > 0, "yes", "no"), x=DATA.x.mask(DATA.index < 4)),
        FEW
        | {
            "covariates": ["x", "c", "tall"],
            "categorical": "c",
            "missing_covariates": "keep",
            "missing_codes": {"z": [99]},
            "allowed": {"n": [1, 2, 3]},
            "recodes": {"c": {19: 18}},
            "labels": {"n": {1: "one"}},
            "filters": {"w": {"above": -2.5}},
            "derived": {"tall": {"when": {"v": {"above": 0.5}}}},
        },
    ),
}


def fit(name, **options):
    data, own = STUDIES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchnc.TorchncWarning)
        return torchnc.fit(data, **ROLES | own | options, device="cpu")


def answers(name, study):
    """Every kind of answer that the study can give, as plain data."""
    data, roles = STUDIES[name][0], ROLES | STUDIES[name][1]
    doses = ["no", "yes"] if name == "risk" else DOSES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchnc.TorchncWarning)
        curves = {
            "average": study.dose_response(doses),
            "population": study.dose_response(doses, population=data[data.v > 0]),
            **{f"compare {k}": c for k, c in study.compare(doses=doses).items()},
            **{f"direct {k}": c for k, c in study.direct_effect("z", [0.1], doses).items()},
            **study.sensitivity(doses, penalties=[10], lengthscales=[2]),
        }
        if roles["modifiers"]:
            curves["subgroups"] = study.dose_response(doses, given={"v": 0.2}, by="group")
        if "instruments" not in roles:
            curves["treated"] = study.dose_response(doses, treated_at=doses[1])
        if name == "risk":
            curves["debiased"] = study.debiased(2)
        findings = study.diagnostics.to_frame().topic.tolist()
    batch = study.bridge.encode(data[:6].assign(tall=0))
    return {
        "curves": {key: curve.to_frame().to_dict("list") for key, curve in curves.items()},
        "bridge": study.bridge(**batch).tolist(),
        "penalties": study.penalties,
        "lengthscales": study.lengthscales,
        "solver": repr(study.solver).replace(", invented=False", ""),  # A later setting.
        "doses": study.doses,
        "flow": study.flow.to_dict("list"),
        "findings": findings,
    }


if __name__ == "__main__":
    for name in STUDIES:
        path = Path(sys.argv[1], name)
        fit(name).save(path.with_suffix(".torchnc"))
        found = answers(name, torchnc.load(path.with_suffix(".torchnc"), device="cpu"))
        path.with_suffix(".json").write_text(json.dumps(found) + "\n")
