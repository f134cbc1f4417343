"""The file that holds a study: a zip of `study.json` and `.npy` arrays. Nothing in it is pickled."""

import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchnc
from torchnc.core.errors import DataError
from torchnc.core.machine import Machine
from torchnc.output.saved_tree import flatten, rebuild
from torchnc.study.study import Study

FORMAT, VERSION = "torchnc study", 1
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
"""For each older version, the function that turns its `study.json` into that of the next."""

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, NotImplementedError)


def save(study: Study, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so that an earlier file stays whole until the new one is."""
    machine, target = study.machine, Path(path)
    if machine.processes.size > 1:
        raise DataError(
            "A distributed study cannot be saved, because no process holds all its rows. Keep "
            "study.bridge through torch.export, or refit on one process with study.penalties and study.solver."
        )
    nodes, arrays = flatten(study)
    settings = {"precision": str(machine.precision).removeprefix("torch."), "budget": machine.budget}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": torchnc.__version__,
        **settings,
        "nodes": nodes,
    }
    try:
        # mkstemp makes the file readable by its owner alone.
        handle, temporary = tempfile.mkstemp(prefix=".torchnc-", suffix=".partial", dir=target.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                    archive.writestr("study.json", json.dumps(document))
                    for place, array in enumerate(arrays):
                        with archive.open(f"{place}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, array, allow_pickle=False)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, target)
        finally:
            Path(temporary).unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {str(target)!r}: {error.strerror}. Any earlier file is unchanged. Choose a file "
            "in a folder that exists, is writable and has room."
        ) from error


def load(
    path: str | os.PathLike[str], device: str | torch.device = "auto", memory_budget: int | str | None = None
) -> Study:
    """Open a study that `Study.save` wrote, on any device."""
    machine, name = Machine.of(device, memory_budget), repr(str(path))
    try:
        with zipfile.ZipFile(path) as archive:
            document = _current(json.loads(archive.read("study.json")), name)
            # The budget sets the size of blocks, and so the last bits of every sum.
            budget = min(machine.budget, document["budget"]) if memory_budget is None else machine.budget
            precision = {"float64": torch.float64, "float32": torch.float32}[document["precision"]]

            def array(place: int) -> np.ndarray:
                with archive.open(f"{place}.npy") as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            study = rebuild(document["nodes"], array, replace(machine, budget=budget, precision=precision))
            if not isinstance(study, Study):
                raise TypeError("its root is not a study")
            return study
    except DataError:
        raise
    except OSError as error:
        raise DataError(
            f"Cannot read {name}: {error.strerror or error}. Check the path and the file."
        ) from error
    except _DAMAGE as error:
        raise DataError(
            f"{name} is not a whole torchnc study: it is cut short, damaged or another kind of file "
            f"({error}). Copy or save it again."
        ) from error


def _current(document: dict[str, Any], name: str) -> dict[str, Any]:
    if document["format"] != FORMAT:
        raise ValueError("it names another format")
    if document["version"] > VERSION:
        raise DataError(
            f"{name} has format version {document['version']}, from torchnc {document.get('written_by')}, and "
            f"this torchnc reads up to version {VERSION}. Upgrade torchnc to open it."
        )
    for version in range(document["version"], VERSION):
        document = MIGRATIONS[version](document)
    return document
