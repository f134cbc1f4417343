"""The analyses that suppose a direct effect, against the assumptions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import Column, Layout
from torchnc.core.errors import DataError, suggestion
from torchnc.core.samples import Samples
from torchnc.core.sentences import Name, joined, say
from torchnc.core.validation import Number, checked
from torchnc.core.values import listed, spelt
from torchnc.kernels.basis import Expansion, Linear
from torchnc.proxies.strength import proxy_strength
from torchnc.study.variants import Variant, Variants, fixed_plan, require_one_outcome
from torchnc.tables import encode_value


def direct_effects(workspace: Workspace, name: str, sizes: Any, on: str | None = None) -> Variants:
    """Each supposes one size of Z's effect on the outcome or `on` a column of W, or of the treatment's on W."""
    column = negative_control(workspace, name)
    cause = acting_column(workspace, column)
    proxy = None if on is None else _affected_proxy(workspace, column, on)
    changed = {"none": Variant()}
    for size in [sizes] if isinstance(sizes, Mapping) else listed(sizes):
        changes = _changes(cause, size)
        label = _label(cause, size)
        if proxy is not None:
            changed[say(Name(proxy.name), " ", label)] = _on_proxy(workspace, column, proxy, changes)
        elif cause is column:
            changed[label] = _on_outcome(workspace, column, changes)
        else:
            changed[say(Name(name), " ", label)] = Variant(shift=(column, changes))
    return changed


def _label(cause: Column, size: Any) -> str:
    if isinstance(size, Mapping):
        return joined(
            say(f"{float(x):+g} for ", Name(cause.name), f" = {spelt(level)}") for level, x in size.items()
        )
    return say(f"{size:+g} per unit of ", Name(cause.name))


def _on_outcome(workspace: Workspace, cause: Column, changes: tuple[float, ...]) -> Variant:
    """Take the stated effect out of the outcome, and solve again with the same penalties."""
    require_one_outcome(workspace, "A direct effect of Z")
    basis = Linear.of([cause], workspace.samples.whole.machine.device)
    effects = basis.centres.new_tensor(changes) * cause.scale / workspace.plan.scale
    return Variant(fixed_plan(workspace, 1.0), offset=Expansion.of((basis, effects[:, None])))


def _on_proxy(workspace: Workspace, cause: Column, proxy: Column, changes: tuple[float, ...]) -> Variant:
    """The same for W. That takes away some of what ties it to Z, so the proxies' strength is measured again."""
    samples = workspace.samples
    values = samples.whole.values.clone()
    acting = values[:, cause.index]
    if cause.categorical:
        centred = np.array(changes) - np.average(changes, weights=cause.counts)
        effects = values.new_tensor(centred)[acting.long()]
    else:
        effects = changes[0] * cause.scale * acting
    values[:, proxy.index] -= effects / proxy.scale
    shifted = Samples.of(replace(samples.whole, values=values), samples.divided, samples.two_tables)
    plan = fixed_plan(workspace, 1.0)
    strength, _ = proxy_strength(plan.spec, shifted.first, plan.spec.model.parametric)
    return Variant(replace(plan, strength=strength), shifted)


def _affected_proxy(workspace: Workspace, cause: Column, name: str) -> Column:
    layout = workspace.plan.layout
    proxy = negative_control(workspace, name)
    if cause not in layout.nc_treatment or proxy not in layout.nc_outcome:
        raise DataError(
            f"on is for the effect of a negative-control treatment on a negative-control outcome, and got that of "
            f"{cause.name!r} on {name!r}. Leave it out for an effect on the outcome, or of the treatment."
        )
    # Only a flag's mean can be corrected, so only a straight line in it stays valid.
    spec = workspace.plan.spec
    if proxy.discrete and (spec.model.published or "nc_outcome" in spec.kernels):
        raise DataError(
            f"This model reads the flag {name!r} through a kernel, from which an effect cannot be taken out. "
            "Use the default model or the linear one."
        )
    return proxy


def violable_controls(workspace: Workspace, listing: Layout, names: Any) -> list[Column]:
    """The named controls or, for None, each whose direct effect can be supposed, in the order of `listing`."""
    if names is not None:
        return [negative_control(workspace, name) for name in listed(names)]
    controls = [] if workspace.plan.kind.divisor else list(listing.nc_treatment)
    return controls + [column for column in listing.nc_outcome if not column.categorical]


def negative_control(workspace: Workspace, name: str) -> Column:
    layout = workspace.plan.layout
    known = {column.name: column for column in layout.nc_treatment + layout.nc_outcome}
    if name in (column.name for column in layout.aside):
        raise DataError(f"{name!r} is only a check, so the estimate does not rely on it. See falsification.")
    if name not in known:
        raise DataError(f"{name!r} is not a negative control or instrument. {suggestion(name, known)}")
    if known[name] in layout.nc_outcome and known[name].categorical:
        raise DataError(
            f"{name!r} has levels, which the treatment cannot raise or lower. Code it as 0/1 flags."
        )
    return known[name]


def acting_column(workspace: Workspace, control: Column) -> Column:
    """The column whose direct effect would violate a control's assumption: Z itself or, for W, the treatment."""
    layout = workspace.plan.layout
    return layout.treatment if control in layout.nc_outcome else control


def _changes(cause: Column, size: Any) -> tuple[float, ...]:
    """One for a number's unit, or one for each level. Of two levels, a number is the second's."""
    if len(cause.levels) == 2 and not isinstance(size, Mapping):
        size = {cause.levels[1]: size}
    if cause.categorical != isinstance(size, Mapping):
        form = "a dictionary of changes by level" if cause.categorical else "a number"
        raise DataError(f"A direct effect of {cause.name!r} is {size!r}. Give {form}.")
    changes = [0.0] * max(len(cause.levels), 1)
    for level, change in size.items() if cause.categorical else [(None, size)]:
        changes[int(encode_value(cause, level)) if cause.categorical else 0] = checked(
            Number, change, "A direct effect"
        )
    return tuple(changes)
