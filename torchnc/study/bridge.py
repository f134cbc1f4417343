"""The fitted bridge as a plain module."""

import copy
import json
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchnc.bridges.fitted import FittedBridge
from torchnc.core.columns import Column, Label
from torchnc.core.errors import DataError
from torchnc.core.machine import Machine, block_rows
from torchnc.core.module import DataclassModule
from torchnc.kernels.basis import Basis, Sections
from torchnc.kernels.fused import fused
from torchnc.kernels.kernel import Dot
from torchnc.kernels.outline import from_outline, outline
from torchnc.tables import Table, encode_value
from torchnc.tables.cells import cells_of
from torchnc.tables.encoding.columns import in_fitted_unit
from torchnc.tables.names import MISSING_LEVEL, flag_name
from torchnc.tables.reading.frames import columns_of


class LevelCodes(DataclassModule):
    """Finds a categorical input's level. NaN stands for the level of missing values."""

    place: int
    labels: Tensor

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's code, and whether its value is a level at all."""
        values = rows[:, self.place, None]
        matches = (values == self.labels) | (values.isnan() & self.labels.isnan())
        return matches.to(torch.uint8).argmax(1).to(rows.dtype), matches.any(1)


class Bridge(DataclassModule):
    """h(d, x, w) in raw units: `bridge(d=, x=, w=)` has shape (n,). Its mean over (x, w) is the curve.

    `inputs` lists each argument's columns. A categorical column takes its own numbers or, if its levels are
    text, their places in `levels`; `encode` makes such tensors from a DataFrame. A level never seen is an
    error, or NaN in a compiled graph or under `torch.vmap`.

    The coefficients are large and cancel, so the arithmetic stays in float64. `.to(dtype)` sets the output's type.
    """

    inputs: dict[str, tuple[str, ...]]
    levels: dict[str, tuple[Label, ...]]
    fitted: dict[str, Column]
    """The unit of each numeric input, and its size to a power of ten."""
    sources: Tensor
    """For each column of the encoded table, the input column that it comes from."""
    centres: Tensor
    scales: Tensor
    """Infinite for a column that the bridge does not read."""
    fills: Tensor
    flags: Tensor
    """Marks the columns that say whether their source is missing."""
    codes: Sequence[LevelCodes]
    proxy_features: Basis | None
    function: Basis
    origin: Tensor
    scale: Tensor
    output_type: Tensor
    shape: Tensor
    """The outline of the two functions, as the bytes of its JSON. Other rows may have given other patterns."""
    structure: Tensor
    """A checksum of all that a `state_dict` does not hold."""

    @classmethod
    def of(cls, fitted: FittedBridge, machine: Machine, table: Table) -> "Bridge":
        plan = fitted.plan
        roles = table.roles
        tensor = machine.tensor
        given = {"d": (roles.treatment,), "x": roles.covariates}
        given["w"] = roles.nc_outcome if plan.layout.nc_outcome else ()
        given["z"] = roles.nc_treatment if plan.spec.method == "adjusted" else ()
        inputs = {key: names for key, names in given.items() if names}
        names = [name for group in inputs.values() for name in group]
        flagged = {flag_name(name): name for name in table.fills}
        read = {c.index: c for c in (plan.layout.treatment, *plan.spec.averaged)}
        unread = Column(roles.treatment, 0, 0.0, math.inf)
        columns = [read.get(index, unread) for index in range(plan.layout.width)]
        proxy_features, function = copy.deepcopy(
            [
                part and fused(part, machine.device, movable=True)
                for part in (plan.proxy_features, fitted.second.function)
            ]
        )
        assert function is not None
        for part in (*function.modules(), *(proxy_features.modules() if proxy_features else ())):
            # A kernel's centres are whole rows of the table, with their outcomes, weights and positions.
            if isinstance(part, Sections):
                kept = tensor([i in part.reads for i in range(part.centres.shape[1])], torch.bool)
                part.centres = torch.where(kept, part.centres, 0.0)
                part.precision = torch.float64
        bridge = cls(
            inputs=inputs,
            levels={c.name: c.levels for c in read.values() if c.categorical},
            fitted={
                c.name: Column(
                    c.name, 0, high=10.0 ** round(math.log10(abs(c.centre) + c.scale)), unit=c.unit
                )
                for c in read.values()
            },
            sources=tensor([names.index(flagged.get(c.name, c.name)) for c in columns], torch.long),
            centres=tensor([c.centre for c in columns]),
            scales=tensor([c.scale for c in columns]),
            fills=tensor([0.0 if c is unread else table.fills.get(c.name, math.nan) for c in columns]),
            flags=tensor([c.name in flagged for c in columns], torch.bool),
            codes=[LevelCodes(c.index, tensor(_numbers(c.levels))) for c in read.values() if c.categorical],
            proxy_features=proxy_features,
            function=function,
            origin=tensor(plan.origin),
            scale=tensor(plan.scale),
            output_type=tensor([]),
            shape=tensor(list(json.dumps(outline([proxy_features, function], [])).encode()), torch.uint8),
            structure=tensor(0, torch.long),
        )
        bridge.structure = tensor(_structure(bridge), torch.long)
        return bridge

    def forward(
        self, d: Tensor, x: Tensor | None = None, w: Tensor | None = None, z: Tensor | None = None
    ) -> Tensor:
        """The bridge at some rows, in the outcome's units.

        Parameters
        ----------
        d, x, w, z : Tensor or array, shape (n,) or (n, columns)
            In raw units, with the columns that `inputs` lists. Only the adjusted method takes z.

        Returns
        -------
        Tensor, shape (n,)
            On the bridge's device, wherever the arguments were.

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.bridge(d=torch.zeros(3), w=torch.ones(3)).shape
        torch.Size([3])
        """
        d = self._tensor("d", d)
        given = {"d": d, "x": x, "w": w, "z": z}
        parts = [
            self._checked(key, given[key], d) for key in given if key in self.inputs or given[key] is not None
        ]
        if torch.compiler.is_compiling():
            return self._values(parts)
        width = max(len(self.sources), *(f.footprint for f in (self.function, self.proxy_features) if f))
        blocks = zip(*(part.split(block_rows(self.sources.device, width)) for part in parts), strict=True)
        return torch.cat([self._values(block) for block in blocks])

    def _values(self, parts: Sequence[Tensor]) -> Tensor:
        raw = torch.cat(list(parts), dim=1).index_select(1, self.sources)
        missing = raw.isnan()
        rows = (
            torch.where(self.flags, missing, torch.where(missing, self.fills, raw)) - self.centres
        ) / self.scales
        known = torch.ones_like(missing[:, 0])
        for name, lookup in zip(self.levels, self.codes, strict=True):
            codes, found = lookup(rows)
            if not torch.compiler.is_compiling() and _any_unknown(found):
                raise DataError(
                    f"Column {name!r} has a level that was never fitted. See bridge.levels for those that were."
                )
            own = torch.arange(rows.shape[1], device=rows.device) == lookup.place
            rows = torch.where(own, codes[:, None], rows)
            known = known & found
        if self.proxy_features is not None:
            rows = torch.cat([rows, self.proxy_features(rows)], dim=1)
        values = self.origin + self.scale * self.function(rows)[:, 0]
        return torch.where(known, values, math.nan).to(self.output_type.dtype)

    def _tensor(self, key: str, values: Any) -> Tensor:
        if isinstance(values, Tensor):
            # An export would record even a move that does nothing, and with it the device.
            return values if values.device == self.centres.device else values.to(self.centres.device)
        try:
            if np.asarray(values).dtype.kind in "mM":
                raise TypeError("dates and durations have a unit")
            return self.centres.new_tensor(np.array(values, float))
        except (TypeError, ValueError) as error:
            raise DataError(f"The bridge's {key} is not an array of numbers. Use bridge.encode.") from error

    def _checked(self, key: str, values: Tensor | None, d: Tensor) -> Tensor:
        names = self.inputs.get(key, ())
        values = None if values is None else self._tensor(key, values)
        if values is not None and values.ndim == 1:
            values = values[:, None]
        if (
            values is None
            or values.ndim != 2
            or d.ndim == 0
            or values.shape[1] != len(names)
            or values.shape[0] != d.shape[0]
        ):
            raise DataError(
                f"The bridge's {key} must have one row for each dose, and the columns {list(names)}."
            )
        return values.to(torch.float64)

    def encode(self, data: pd.DataFrame) -> dict[str, Tensor]:
        """The bridge's arguments for the rows of a DataFrame, with levels turned into numbers.

        Parameters
        ----------
        data : DataFrame, or any table in memory that `fit` takes
            Its columns must be clean: the study's recipe is not applied.

        Returns
        -------
        dict of Tensor

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.bridge(**study.bridge.encode(sample.data)).shape
        torch.Size([400])
        """
        wanted = [name for names in self.inputs.values() for name in names]
        header, found, _ = columns_of(data, wanted)
        columns = {header[place]: series for place, series in found.items()}

        def numbers(name: str) -> list[float]:
            if name not in columns:
                raise DataError(f"The bridge needs the column {name!r}. Add it to the table.")
            if name not in self.levels:
                cells = cells_of(columns[name], name)
                if (cells.as_numbers().missing() & ~cells.missing()).any() or len(cells.units()) > 1:
                    raise DataError(f"Column {name!r} holds text, or more than one unit. Clean it first.")
                column = self.fitted.get(name, Column(name, 0))
                unit = next(iter(cells.units()), "")
                return in_fitted_unit(column, cells.as_numbers().data, unit).tolist()
            column = Column(name, 0, levels=self.levels[name])
            labels = _numbers(self.levels[name])
            return [
                labels[int(encode_value(column, MISSING_LEVEL if pd.isna(v) else v))] for v in columns[name]
            ]

        return {
            key: self.centres.new_tensor([numbers(name) for name in names]).T
            for key, names in self.inputs.items()
        }

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *others: Any) -> None:
        """Other rows give other patterns, landmarks and knots, so the functions and buffers take the new shapes."""
        given = state_dict.get(f"{prefix}structure")
        if given is not None and int(given) != _structure(self):
            raise DataError(
                "This state_dict is of a bridge with other columns, levels or settings. Fit both alike, or move the "
                "bridge with torch.export or study.save."
            )
        if (shape := state_dict.get(f"{prefix}shape")) is not None:
            found = json.loads(bytes(shape.tolist()))
            self.proxy_features, self.function = from_outline(found, iter(_kept(self)), self.centres[:0])
        for name, buffer in list(self.named_buffers(remove_duplicate=False)):
            if (values := state_dict.get(prefix + name)) is not None:
                owner, _, own = name.rpartition(".")
                dtype = buffer.dtype if values.is_floating_point() else values.dtype
                setattr(self.get_submodule(owner), own, buffer.new_empty(values.shape, dtype=dtype))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_type(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return (
                moved
                if tensor is self.output_type or moved.dtype == tensor.dtype
                else tensor.to(moved.device)
            )

        return super()._apply(keep_type, recurse)


def _any_unknown(found: Tensor) -> bool:
    try:
        return not bool(found.all())
    except RuntimeError:  # Under vmap nothing may depend on a tensor's values.
        return False


def _kept(bridge: Bridge) -> list[Any]:
    """What the functions' outline leaves out, which is mostly their kernels."""
    kept: list[Any] = []
    outline([bridge.proxy_features, bridge.function], kept)
    return kept


def _structure(bridge: Bridge) -> int:
    """Fields that only describe a tensor are left out."""
    parts: list[Any] = [bridge.inputs, bridge.levels, {name: c.unit for name, c in bridge.fitted.items()}]
    for module in (m for part in _kept(bridge) if isinstance(part, nn.Module) for m in part.modules()):
        skipped = ["rates", "training", *(["columns"] if isinstance(module, Dot) else [])]
        own = {k: v for k, v in vars(module).items() if k[0] != "_" and k not in skipped}
        parts.append((type(module).__name__, own if isinstance(module, DataclassModule) else None))
    return zlib.crc32(repr(parts).encode())


def _numbers(levels: tuple[Any, ...]) -> list[float]:
    """The number that stands for each level in a tensor."""
    if any(isinstance(level, str) and level != MISSING_LEVEL for level in levels):
        return [float(place) for place in range(len(levels))]
    return [math.nan if level == MISSING_LEVEL else float(level) for level in levels]
