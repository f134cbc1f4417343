"""Between objects and the records of `schema.toml`. Only the kinds listed here are ever constructed."""

import tomllib
from collections.abc import Callable
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from torch import nn

from torchnc import tables
from torchnc.bridges import fitted, rank
from torchnc.core import columns, sentences
from torchnc.core.errors import DataError
from torchnc.features import found, role_kernels
from torchnc.kernels import basis, fourier, kernel, local, splines
from torchnc.outcomes import censoring, entry, events, horizon
from torchnc.plans import plan, specification
from torchnc.proxies import partialling, strength
from torchnc.screening import verdicts
from torchnc.solvers import base, design
from torchnc.solvers.registry import SOLVERS
from torchnc.storage.saved import SavedStudy

SCHEMA = tomllib.loads(files("torchnc.storage").joinpath("schema.toml").read_text(encoding="utf-8"))
KINDS: dict[str, Any] = {
    "study": SavedStudy,
    "choice": rank.Choice,
    "bridge": fitted.FittedBridge,
    "stage": fitted.Stage,
    "table": tables.Table,
    "step": tables.Step,
    "comparison": tables.Comparison,
    "roles": tables.Roles,
    "recipe": tables.Recipe,
    "reading": tables.Reading,
    "condition": tables.Condition,
    "derived": tables.Derived,
    "layout": columns.Layout,
    "column": columns.Column,
    "plan": plan.Plan,
    "specification": specification.Specification,
    "role_kernels": role_kernels.RoleKernels,
    "strength": strength.Strength,
    "direction": partialling.Direction,
    "term": design.Term,
    "tuning": base.Tuning,
    "accuracy": base.Accuracy,
    "design": design.Design,
    "features": design.Features,
    "kernel.gaussian": kernel.Gaussian,
    "kernel.indicator": kernel.Indicator,
    "kernel.dot": kernel.Dot,
    "kernel.matern": kernel.Matern,
    "kernel.product": kernel.Product,
    "function.ones": basis.Ones,
    "function.linear": basis.Linear,
    "function.equals": basis.Equals,
    "function.levels": basis.Levels,
    "function.interaction": basis.Interaction,
    "function.sections": basis.Sections,
    "function.lookup": basis.Lookup,
    "function.stack": basis.Stack,
    "function.sum": basis.Expansion,
    "summand": basis.Weighted,
    "function.fourier": fourier.Fourier,
    "function.products": basis.Products,
    "function.predicted": basis.Predicted,
    "function.spline": splines.Spline,
    "function.bumps": local.Bumps,
    "function.grid": local.Grid,
    "function.box": local.Box,
    "function.applied": basis.Applied,
    "found": found.Found,
    "function.events": events.Events,
    "censoring": censoring.Censoring,
    "entry": columns.Entry,
    "entrants": entry.Entrants,
    "function.late_events": entry.LateEvents,
    "horizon": horizon.Horizon,
    "groups": columns.Groups,
    "dependence": columns.Dependence,
    "way": columns.Way,
    "rates": columns.Rates,
    "screening": verdicts.Verdicts,
    "candidate": verdicts.CandidateVerdict,
    "pair": verdicts.PairVerdict,
    "sentence": sentences.Sentence,
    "part.tally": sentences.Tally,
    "part.detail": sentences.Detail,
    "part.name": sentences.Name,
}
_ATTRIBUTES = {("table", "kept_rows"): "n_rows", ("plan", "specification"): "spec"}
"""Where an object's attribute is not named as its record's field is. Renaming one changes only this."""
_NAMES = {made: kind for kind, made in KINDS.items()}
_PLAIN: dict[str, list[type]] = {"null": [type(None)], "flag": [bool], "whole": [int], "text": [str]}
_PLAIN |= {"number": [int, float], "label": [bool, int, float, str]}
PRECISIONS = {"float64": torch.float64, "float32": torch.float32}


class UnknownPart(Exception):
    """A file is whole, and needs something that this torchnc lacks."""


def flatten(root: SavedStudy) -> tuple[list[dict[str, Any]], list[np.ndarray]]:
    """One record for each object, the root last, and the arrays that they refer to. Shared objects stay shared."""
    records: list[dict[str, Any]] = []
    arrays: list[np.ndarray] = []
    places: dict[int, int] = {}

    def plain(value: Any) -> Any:
        if value is None or (isinstance(value, str | int | float | np.generic) and type(value) not in _NAMES):
            return value.item() if isinstance(value, np.generic) else value
        if isinstance(value, tuple | list | nn.ModuleList):
            return [plain(item) for item in value]
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, torch.dtype):
            return str(value).removeprefix("torch.")
        if type(value) in SOLVERS.values():
            return {"name": value.name, "settings": plain(asdict(value))}
        if isinstance(value, specification.ModelRecord):
            return {key: plain(getattr(value, key)) for key in SCHEMA["model"]}
        if id(value) in places:
            return places[id(value)]
        if isinstance(value, torch.Tensor):
            arrays.append(value.cpu().numpy())
            return places.setdefault(id(value), len(arrays) - 1)
        if type(value) not in _NAMES:
            raise DataError(
                f"A study with a {type(getattr(value, 'module', value)).__name__} cannot be saved, because a saved "
                "study holds no code. Use a Gaussian, Matérn or linear kernel, and a registered solver."
            )
        kind = _NAMES[type(value)]
        content = {key: plain(getattr(value, _ATTRIBUTES.get((kind, key), key))) for key in SCHEMA[kind]}
        records.append({"kind": kind, **content})
        return places.setdefault(id(value), len(records) - 1)

    plain(root)
    return records, arrays


def rebuild(records: list[dict[str, Any]], array: Callable[[int], np.ndarray], device: torch.device) -> Any:
    """The study that `records` describe. Whatever departs from the schema is a `ValueError` or `LookupError`."""
    built: dict[int, tuple[str, Any]] = {}
    tensors: dict[tuple[int, str], torch.Tensor] = {}

    def restore(value: Any, wanted: str) -> Any:
        first, _, rest = wanted.partition(" ")
        if first == "list" and isinstance(value, list):
            return tuple(restore(item, rest.removeprefix("of ")) for item in value)
        if first == "map" and isinstance(value, dict):
            return {key: restore(item, rest.removeprefix("of ")) for key, item in value.items()}
        if type(value) in _PLAIN.get(first, ()):
            return value
        if first == "precision":
            return PRECISIONS[value]
        if first == "settings" and isinstance(value, dict):
            return value
        if first == "one" and value in rest.split()[1:]:
            return value
        if first == "model" and isinstance(value, dict):
            return specification.ModelRecord(**fields_of(value, "model"))
        if first == "solver" and isinstance(value, dict):
            return _solver(value)
        if first in ("array", "rows") and type(value) is int:
            # The table stays on the host, and its rows stream from there unless they fit the device.
            if (value, first) not in tensors:
                tensors[value, first] = torch.as_tensor(
                    array(value), device="cpu" if first == "rows" else device
                )
            return tensors[value, first]
        if (
            type(value) is int
            and value in built
            and first in (built[value][0], built[value][0].split(".")[0])
        ):
            return built[value][1]
        if not rest.startswith("or "):
            raise ValueError(f"{str(value)[:40]} stands where the schema has {wanted}")
        return restore(value, rest.removeprefix("or "))

    def fields_of(record: dict[str, Any], kind: str) -> dict[str, Any]:
        schema = SCHEMA[kind]
        required = {key for key, wanted in schema.items() if not wanted.startswith("optional ")}
        keys = record.keys() - {"kind"}
        if not required <= keys <= set(schema):
            raise ValueError(f"a {kind} record has other fields than the schema gives")
        content = {key: restore(record[key], schema[key].removeprefix("optional ")) for key in keys}
        return {_ATTRIBUTES.get((kind, key), key): value for key, value in content.items()}

    for place, record in enumerate(records):
        kind = record["kind"]
        built[place] = kind, KINDS[kind](**fields_of(record, kind))
    return restore(len(records) - 1, "study")


def _solver(value: dict[str, Any]) -> Any:
    if value["name"] not in SOLVERS:
        raise UnknownPart(f"the solver {value['name']!r}")
    return SOLVERS[value["name"]](**value["settings"])
