"""The dose as other columns predict it."""

from collections.abc import Sequence

from torchnc.core.rows import Rows
from torchnc.features.pilot import Pilot
from torchnc.kernels.basis import Basis, Expansion
from torchnc.solvers.controls import control_factor, control_sums

_PENALTY = 1.0
"""On the scale of sums. It only settles features that are collinear in the sample."""


def propensity(pilot: Pilot, dose: Basis, given: Sequence[Basis]) -> Expansion:
    """The regression of the dose's first feature on `given`, in the pilot sample."""
    machine = pilot.machine
    rows = Rows.of(pilot.sample, machine.alone)
    design, gram = control_sums(given, rows, dose)
    width = sum(design.widths)
    coefficients = control_factor(design, gram, rows, _PENALTY).solve(gram[:width, width, None])
    return design.function(machine.processes.agreed(machine.tensor(coefficients)))
