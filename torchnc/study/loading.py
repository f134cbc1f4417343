"""Opening a saved study."""

import os

import numpy as np
import torch

from torchnc.storage import archive
from torchnc.study.fitted import ADJUSTED
from torchnc.study.imputed import ImputedStudy
from torchnc.study.study import Study


def load(
    path: str | os.PathLike[str], device: str | torch.device = "auto", memory_budget: int | str | None = None
) -> Study:
    """Open a study that `Study.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
        A damaged or edited file is a `DataError`.
    device, memory_budget
        As in `fit`. The device need not be the one that fitted the study.

    Returns
    -------
    Study

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
    >>> study.save("study.torchnc")
    >>> torchnc.load("study.torchnc").n_rows
    400
    """
    studies = []
    for saved, workspace in archive.read(path, device, memory_budget):
        if saved.adjusted is not None:
            workspace.memo[ADJUSTED] = np.array(saved.adjusted)
        studies.append(
            Study(saved.table, workspace, saved.choice, saved.requested_solver, None, saved.screening)
        )
    return studies[0] if len(studies) == 1 else ImputedStudy.of(studies)
