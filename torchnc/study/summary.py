"""A study in a screenful of text."""

import textwrap

from torchnc.bridges.rank import Choice
from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import Column
from torchnc.results.captions import capital
from torchnc.results.robust import RobustContrast
from torchnc.study.findings import (
    Finding,
    centring_findings,
    cluster_findings,
    misfit_finding,
    proxy_finding,
    solver_findings,
    tuning_findings,
)
from torchnc.study.patterns import sentence
from torchnc.tables import Table

# Characters for a label and for a line, and the names listed for one role, so that it fits a terminal.
_LABEL = 18
_WIDTH = 100
_MOST_NAMES = 24


class Summary(str):
    """Text that also shows as text at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def _named(column: Column) -> str:
    detail = f"{len(column.levels):,} levels" if column.categorical else column.unit
    return f"{column.name} ({detail})" if detail else column.name


def summarise(
    table: Table, workspace: Workspace, choice: Choice, steps: list[Finding], robust: RobustContrast | None
) -> Summary:
    plan = workspace.plan
    samples = workspace.samples
    roles = table.roles
    layout = table.layout
    machine = samples.whole.machine
    instrumental = plan.spec.method == "instrumental"
    findings = [*([proxy_finding(plan)] if plan.strength else []), misfit_finding(workspace)]
    findings += [
        *centring_findings(workspace),
        *cluster_findings(workspace),
        *solver_findings(workspace, choice),
        *tuning_findings(workspace),
    ]
    lines = [("WARNING", text) for text in (*table.warnings, *(f.sentence for f in findings if f.warning))]
    lines += [(step.topic, step.sentence) for step in steps]
    lines.append(("Robust contrast", str(robust or "")))
    lines.append(("Model", f"{plan.spec.model.title}, {plan.spec.method}; seed {plan.spec.seed}"))
    for label, columns in (
        *((heading, (column,)) for heading, column in plan.kind.columns.items()),
        ("Treatment", (layout.treatment,)),
        ("Instruments" if instrumental else "NC treatment (Z)", layout.nc_treatment),
        ("NC outcome (W)", layout.nc_outcome),
        ("Control checks", [column for column in layout.aside if column.name in roles.controls]),
        ("Covariates", layout.covariates),
        ("Modifiers", layout.modifiers),
    ):
        names = [_named(column) for column in columns]
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        lines.append((label, ", ".join(names[:_MOST_NAMES]) + more))
    dropped = "".join(f" {step.label}: {step.removed:,}." for step in table.flow if step.removed)
    lines += [
        ("Rows", f"{table.n_rows:,} used, {sum(step.removed for step in table.flow):,} dropped.{dropped}"),
        ("Missing values", ", ".join(f"{name} {count:,}" for name, count in table.missing.items() if count)),
        ("Conditions met", ", ".join(f"{setting} {count:,}" for setting, count in table.matched.items())),
    ]
    if samples.divided:
        lines.append(
            ("Samples", f"{samples.first.copies():,} rows in stage 1, {samples.second.copies():,} in stage 2")
        )
    if roles.frequency_weights:
        lines.append(("Frequency weights", f"{roles.frequency_weights}, {samples.whole.weight:,.0f} in all"))
    if roles.case_control:
        sets = f", in sets matched by {roles.within}" if roles.within else ""
        lines.append(("Design", f"case-control{sets}"))
    lines.append(("Late entry", roles.entry or ""))
    lines.append(("Follow-up", plan.kind.follow_up))
    lines.append(("Sampling weights", roles.sampling_weights or ""))
    if layout.dependence and layout.dependence.lags is not None:
        each = f", one for each {roles.clusters[0]}" if layout.dependence.apart else ""
        lines.append(("Series", f"by {roles.time}{each}; {layout.dependence.lags:,} lags"))
    elif layout.clusters:
        counts = " and ".join(f"{way.count:,}" for way in layout.ways[:2])
        lines.append(("Clusters", f"{counts}, by {' and '.join(roles.clusters)}"))
    device = str(machine.device)
    if machine.processes.size > 1:
        device += f", {machine.processes.size} processes"
    lines.append(("Device", device))
    lines += [("Found", capital(sentence(plan, found))) for found in plan.found]
    lines += [(finding.topic, finding.sentence) for finding in findings if not finding.warning]
    for name, stage in () if plan.spec.ratios else workspace.bridge.stages.items():
        spent = ", ".join(f"{term} {value:,.1f}" for term, value in stage.tuning.freedom.items())
        lines.append((f"Freedom, {name}", spent))
    lines += [("Note", note) for note in (*table.notes, *plan.notes)]
    return Summary(
        "\n".join(
            textwrap.fill(
                text,
                _WIDTH,
                initial_indent=f"{label:<{_LABEL}} ",
                subsequent_indent=" " * (_LABEL + 1),
                break_on_hyphens=False,
            )
            for label, text in lines
            if text
        )
    )
