"""From the records of format version 2 to those of version 3. It is frozen, and imports nothing that could change.

Version 2 named a model and its revision, and left the rest to that model's code. The rest is written out here.
"""

from typing import Any

Record = dict[str, Any]

_CENSORED = ("0", "0.0", "false", "no", "n", "censored")
"""Version 2 did not record which level of an event means censored. It was the one with such a name."""
_MODEL = {
    "release": "0.1.0",
    "description": "a penalised regression",
    "centred": True,
    "parametric": False,
    "published": False,
    "rule": "marginal_likelihood",
    "design_effects": False,
    "allowance": "none",
    "absorbed": [],
    "predicted": [],
    "weighting": "smooth",
    "first_rank": 256,
    "settled_move": 0.005,
    "most_leftover": 0.5,
    "most_spent": 1.0,
}
"""What a model did unless it said otherwise, which is all that can be known of a user's own."""
_LINEAR = {"description": "a linear regression", "parametric": True, "weighting": "line"}
_MODELS: dict[tuple[str, int], Record] = {
    ("linear", 1): _LINEAR,
    ("linear", 2): _LINEAR,
    ("paper", 1): {
        "description": "a kernel ridge regression",
        "published": True,
        "rule": "leave_one_out",
        "allowance": "second_fit",
        "weighting": "kernel",
    },
    ("flexible", 2): {
        "description": (
            "a ridge regression on smooth terms in each column, their interactions, and a kernel on all of them"
        ),
        "design_effects": True,
        "allowance": "prior",
        "absorbed": ["intercept", "treatment", "linear", "levels"],
        "predicted": ["proxy", "proxy_curves", "dose", "exposed"],
        "first_rank": 32,
        "settled_move": 0.02,
        "most_leftover": 1.0,
        "most_spent": 0.4,
    },
}
_AGAIN = "Fit it again from the data."


def upgrade(records: list[Record]) -> list[Record]:
    for plan in _of_kind(records, "plan"):
        spec = records[plan["specification"]]
        layout = records[spec["layout"]]
        plan["notes"] = [*plan["notes"], *_cautions(spec, layout)]
        plan["scale"] = plan.pop("spread", None) or records[layout["outcome"]]["scale"]
    for spec in _of_kind(records, "specification"):
        spec.pop("comparator", None)
        spec.pop("jackknife", None)
        spec["model"] = _model(**spec["model"])
    for term in _of_kind(records, "term"):
        del term["undersmoothed"]  # It only steered tuning.
    for censoring in _of_kind(records, "censoring"):
        censoring |= {"dose": censoring["time"], "cuts": None, "risks": None, "baseline": None}
    for events in _of_kind(records, "function.events"):
        del events["expected"]  # It follows from the model of censoring.
    for layout in _of_kind(records, "layout"):
        if layout.get("event") is not None:
            _mark_censored(records[layout["event"]])
    return records


def _of_kind(records: list[Record], kind: str) -> list[Record]:
    return [record for record in records if record["kind"] == kind]


def _model(name: str, revision: int, settings: Record) -> Record:
    model = {"name": name, "title": name, "settings": settings} | _MODEL | _MODELS.get((name, revision), {})
    if model["published"]:
        model["centred"] = settings.get("centre", False)
        model["title"] = "paper (centred)" if model["centred"] else "paper"
    return model


def _mark_censored(event: Record) -> None:
    names = [str(level).strip().casefold() for level in event["levels"]]
    event["censored"] = next((place for place, name in enumerate(names) if name in _CENSORED), None)


def _cautions(spec: Record, layout: Record) -> list[str]:
    """What has since become known of the study's answers, and which of them change."""
    model = spec["model"]["name"], spec["model"]["revision"]
    cautions = []
    if model == ("flexible", 1):
        cautions.append(
            f"This study's model can give far too narrow intervals under nonlinear confounding. {_AGAIN}"
        )
    if model == ("linear", 1) and spec["method"] == "instrumental" and layout["modifiers"]:
        cautions.append(
            f"This study's linear instrumental fit can be biased, since it has modifiers. {_AGAIN}"
        )
    if layout["clusters"] and not spec.get("jackknife"):
        cautions.append(
            "The standard errors now correct for few or unequal clusters, so they are wider than when this study "
            "was saved. Its estimates are the same."
        )
    if layout.get("person_time") is not None:
        cautions.append(
            f"This study's rate is a ratio of two means, which is wrong for tabulated cells. {_AGAIN}"
        )
    if layout.get("event") is not None:
        cautions.append(
            f"This study's risks can be biased if its arms were followed for different lengths. {_AGAIN}"
        )
    if model not in (*_MODELS, ("flexible", 1)):
        cautions.append(
            "This study's file does not say how its model allowed for bias or weighted subgroups. Its estimates for "
            f"the whole sample are the same, and the rest follow the defaults. {_AGAIN}"
        )
    return cautions
