"""The file that holds a study: a zip of `study.json` and `.npy` arrays. Nothing in it is pickled."""

import hashlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import DataError, TorchncError
from torchnc.core.machine import Machine
from torchnc.core.transfers import HOST
from torchnc.core.validation import AtLeast1, checked
from torchnc.core.version import __version__
from torchnc.storage import version1, version2
from torchnc.storage.records import PRECISIONS, UnknownPart, flatten, rebuild
from torchnc.storage.replacing import replacing
from torchnc.storage.saved import SavedStudy

FORMAT = "torchnc study"
VERSION = 3
_DIGESTED_BYTES = 2**26
"""A checksum is of an array row by row, and this much of a table is put in that order at a time."""
_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, LookupError, ArithmeticError)
_MISFIT = (TypeError, ValueError, AttributeError, RuntimeError, SyntaxError)


def write(study: SavedStudy, machine: Machine, path: str | os.PathLike[str]) -> None:
    if machine.processes.size > 1:
        raise DataError(
            "A distributed study cannot be saved, because no process holds all its rows. Keep "
            "study.bridge through torch.export, or refit on one process with study.penalties and study.solver."
        )
    target = Path(path)
    (records, arrays) = flatten(study)
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__, "budget": machine.budget}
    document |= {"precision": str(machine.precision).removeprefix("torch."), "records": records}
    document["arrays"] = [_array_digest(array) for array in arrays]
    document["sha256"] = _digest(document)
    try:
        with (
            replacing(target) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            archive.writestr("study.json", json.dumps(document))
            for place, array in enumerate(arrays):
                with archive.open(f"{place}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except OSError as error:
        raise DataError(
            f"Cannot write {str(target)!r}: {error.strerror}. Any earlier file is unchanged. Choose a file "
            "in a folder that exists, is writable and has room."
        ) from error


def read(
    path: str | os.PathLike[str], device: str | torch.device, memory_budget: int | str | None
) -> list[tuple[SavedStudy, Workspace]]:
    """The study, or one for each imputed table."""
    machine = Machine.of(device, memory_budget)
    name = repr(str(path))
    try:
        with zipfile.ZipFile(path) as archive, machine.running():
            document = json.loads(archive.read("study.json"))
            if document["format"] != FORMAT or document["version"] < 1:
                raise ValueError(f"it names another format, or version {document['version']}")
            if document["version"] > VERSION:
                raise UnknownPart(
                    f"format version {document['version']}, and this torchnc reads up to {VERSION}"
                )
            sealed = document["version"] != 1
            if sealed and document.pop("sha256") != _digest(document):
                raise ValueError("its description does not match its checksum")

            def array(place: int) -> np.ndarray:
                with archive.open(f"{place}.npy") as member:
                    np.lib.format.read_magic(member)
                    if (
                        8 * math.prod(np.lib.format.read_array_header_1_0(member)[0])
                        > archive.getinfo(member.name).file_size
                    ):
                        raise ValueError("an array claims more numbers than it holds")
                    member.seek(0)
                    found = np.lib.format.read_array(member, allow_pickle=False)
                if sealed and _array_digest(found) != document["arrays"][place]:
                    raise ValueError("an array does not match its checksum")
                if found.dtype not in (np.float64, np.int64) or not np.isfinite(found).all():
                    raise ValueError("an array does not hold finite 64-bit numbers")
                return found

            # The budget sets the size of blocks, and so the last bits of every sum.
            budget = (
                min(machine.budget, checked(AtLeast1, document["budget"], "budget"))
                if memory_budget is None
                else machine.budget
            )
            records = _records(document)
            if not sealed and machine.device != HOST:
                # An edited index is an error on the host. On a GPU it would ruin the process's CUDA context.
                rebuild(records, array, HOST).workspace(Machine.of(HOST))
            study = rebuild(records, array, machine.device)
            machine = replace(machine, budget=budget, precision=PRECISIONS[document["precision"]])
            return [(one, one.workspace(machine)) for one in (study, *study.others)]
    except UnknownPart as error:
        raise DataError(
            f"{name}, from torchnc {document.get('written_by')}, needs {error}. Upgrade torchnc to open it, "
            "or import any solver of your own first."
        ) from None
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror or error}. Check the path.") from error
    except (*_DAMAGE, *_MISFIT) as error:
        # cuBLAS and cuSOLVER raise a plain RuntimeError.
        if isinstance(error, RuntimeError) and str(error).lower().startswith(("cuda", "cusolver")):
            raise TorchncError(
                f"{machine.device} failed while {name} was being opened ({error}). Check nvidia-smi, or load it "
                "with device='cpu'."
            ) from error
        raise DataError(
            f"{name} is not a whole torchnc study: it is cut short, damaged, edited or another kind of file "
            f"({error}). Copy or save it again."
        ) from error


def _records(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Those of today's version."""
    if document["version"] == 1:
        return version2.upgrade(version1.upgrade(document))
    if document["version"] == 2:
        return version2.upgrade(document["records"])
    return document["records"]


def _digest(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document).encode()).hexdigest()


def _array_digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{list(array.shape)}".encode())
    for part in np.array_split(np.atleast_1d(array), 1 + array.nbytes // _DIGESTED_BYTES):
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()
