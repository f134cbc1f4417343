"""The studies that were saved in format version 2, and the questions that need no refit.

With that release first on the path, `python -m tests.released.studies2` writes its files and answers.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchnc
from tests.released import studies
from tests.released.studies import DATA, FEW, SOLVERS
from tests.samples import DOSES, ROLES, table

FOLDER = Path(__file__).parent / "version2"


def followed(n=160):
    """Rows with a time to one of two causes, and a count over person-time."""
    random = np.random.default_rng(2)
    rows = table(n, seed=2)
    time = random.exponential(np.exp(1 - 0.3 * rows.d - 0.3 * rows.w))
    end = random.exponential(np.exp(1.5 + 0.3 * rows.x))
    years = random.uniform(1, 5, n)
    return rows.assign(
        y=np.minimum(time, end),
        ended=(time <= end) * 1,
        cause=np.where(time <= end, random.choice(["heart", "other"], n), "censored"),
        years=years,
        visits=random.poisson(years * np.exp(0.2 * rows.d + 0.2 * rows.w)),
        id=np.arange(n) // 2,
        n=1 + np.arange(n) % 3,
    )


def imputations(rows):
    return [rows.assign(z=rows.z + (rows.index % 4 == 0) * np.sin(rows.index + k)) for k in range(3)]


FOLLOWED = followed()
TIMED = FEW | {"event": "ended"}
RATE = FEW | {"outcome": "visits", "person_time": "years"}
STUDIES = {
    **studies.STUDIES,
    "auto": (DATA, {}),
    "paper_centred": (DATA, FEW | {"model": "paper", "centre": True}),
    "float32": (DATA, FEW | {"precision": "float32"}),
    "levels": (DATA.assign(d=pd.cut(DATA.d, [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])), FEW),
    "within": (DATA, FEW | {"within": "c"}),
    "within_linear": (DATA, {"within": "c", "model": "linear"}),
    "imputed": (imputations(DATA), FEW | {"imputed": True}),
    "survival": (FOLLOWED, TIMED),
    "survival_cg": (FOLLOWED, TIMED | {"solver": SOLVERS["cg"]}),
    "survival_paper": (FOLLOWED, TIMED | {"model": "paper"}),
    "survival_weights": (FOLLOWED, TIMED | {"model": "linear", "frequency_weights": "n", "cluster": "id"}),
    "survival_imputed": (imputations(FOLLOWED), TIMED | {"model": "linear", "imputed": True}),
    "competing": (FOLLOWED, FEW | {"event": "cause"}),
    "risk_by_time": (FOLLOWED, FEW | {"event": "cause"}),
    "restricted_mean": (FOLLOWED, TIMED),
    "rate": (FOLLOWED, RATE),
    "rate_linear": (FOLLOWED, RATE | {"model": "linear", "frequency_weights": "n", "cluster": "id"}),
}
SAVED_AT = {"risk_by_time": {"at_time": 2, "cause": "heart"}, "restricted_mean": {"restricted_mean": 2}}


def answers(name, study):
    data, own = STUDIES[name]
    data = data[0] if isinstance(data, list) else data
    roles = ROLES | own
    doses = {"risk": ["no", "yes"], "levels": ["low", "high"]}.get(name, DOSES)
    curves = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchnc.TorchncWarning)
        if "event" in roles and name not in SAVED_AT:
            curves["survival"] = study.survival(doses, [0.5, 1, 2])
            curves["restricted_mean"] = study.dose_response(doses, restricted_mean=2)
            study = study.at(1.5, cause="heart" if name == "competing" else None)
        curves["average"] = study.dose_response(doses)
        curves["contrast"] = curves["average"].versus(doses[0])
        curves["policy"] = study.policies({"set": doses[1]})
        if "within" not in roles:
            curves["population"] = study.dose_response(doses, population=data[data.v > 0])
        if roles["modifiers"]:
            curves["subgroups"] = study.dose_response(doses, given={"v": 0.2}, by="group")
        if "instruments" not in roles:
            curves["treated"] = study.dose_response(doses, treated_at=doses[1])
    return {
        "curves": {
            key: {"estimate": curve.estimate.tolist(), "std_error": curve.std_error.tolist()}
            for key, curve in curves.items()
        },
        "rows": study.n_rows,
        "sums": study.table.values.sum(0).tolist(),
        "flow": study.flow.to_dict("list"),
        "solver": repr(study.solver).replace(", invented=False", ""),  # A later setting.
        "lengthscales": study.lengthscales,
        "penalties": study.penalties,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchnc.TorchncWarning)
    FOLDER.mkdir()
    for name, (data, own) in STUDIES.items():
        study = torchnc.fit(data, **ROLES | own, device="cpu")
        if name in SAVED_AT:
            study = study.at(**SAVED_AT[name])
        path = FOLDER / f"{name}.torchnc"
        study.save(path)
        found = answers(name, torchnc.load(path, device="cpu"))
        path.with_suffix(".json").write_text(json.dumps(found) + "\n")
