"""A `cuda:0` that computes on the CPU, and keeps CUDA's rules: it refuses mixed devices, and counts its waits."""

import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
# Calls that read a tensor's description and give the device no work.
_DESCRIBING = {"__get__", "__len__", "__hash__", "dim", "size", "numel", "is_contiguous", "is_floating_point"}
_UNTOUCHED = {"device", "_parse_to", "untyped_storage", "__set__", "_has_compatible_shallow_copy_type"}
_READING = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__"}
# The host must learn the size of these results, or whether they failed.
_SYNCHRONISING = {
    "nonzero",
    "unique",
    "bincount",
    "equal",
    "masked_select",
    "repeat_interleave",
    "quantile",
} | {f"linalg_{name}" for name in ("eigh", "eigvalsh", "cholesky", "svd", "solve", "pinv", "inv")}


def _marked(tensor, mark):
    return getattr(tensor.untyped_storage(), mark, False)


def _on_gpu(tensor):
    return _marked(tensor, "pretend_cuda")


def _tensors(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            if isinstance(item, Tensor | list | tuple):
                yield from _tensors(item)


def _mark(result, mark="pretend_cuda"):
    for tensor in _tensors(result):
        setattr(tensor.untyped_storage(), mark, True)
    return result


class PretendCuda(TorchFunctionMode):
    """`operations` counts the calls that involve the device, and `waits` those that would stall the host."""

    def __init__(self, by_line=False):
        super().__init__()
        self.operations, self.waits, self.by_line = Counter(), Counter(), by_line

    def _count(self, name, waits=False):
        if self.by_line:
            own = [
                f
                for f in traceback.extract_stack()
                if "torchnc/" in f.filename and "transfers" not in f.filename
            ]
            name = f"{own[-1].filename.split('torchnc/')[-1]} {own[-1].name}" if own else name
        self.operations[name] += 1
        if waits:
            self.waits[name] += 1

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if (
            name == "__get__"
            and (asked := function.__self__.__name__) in ("device", "is_cuda", "is_cpu")
            and _on_gpu(args[0])
        ):
            return CUDA if asked == "device" else asked == "is_cuda"
        if name in _DESCRIBING | _UNTOUCHED:
            return function(*args, **kwargs)
        if name == "pin_memory":
            assert not _on_gpu(args[0]), "only a tensor on the host can be pinned"
            return _mark(args[0].clone(), "pretend_pinned")
        if name in ("to", "cpu", "cuda"):
            return self._move(name, args[0], args[1:], kwargs)
        tensors = list(_tensors([*args, *kwargs.values()]))
        there = [_on_gpu(tensor) for tensor in tensors]
        if kwargs.get("device") is not None:
            wanted, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
            result, copies = function(*args, **kwargs), name in ("tensor", "as_tensor", "asarray")
            crosses = copies and wanted != any(there)
            if wanted or any(there):
                self._count(name, crosses)
            result = result.clone() if crosses else result
            return _mark(result) if wanted else result
        if not any(there):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        self._count(name, self._check(name, args, tensors, there))
        result = function(*args, **kwargs)
        return result if name in ("copy_", "__getitem__") and not there[0] else _mark(result)

    def _check(self, name, args, tensors, there):
        """Refuse what CUDA refuses, and say whether the call waits."""
        mixed = any(tensor.ndim and not gpu for tensor, gpu in zip(tensors, there, strict=True))
        if name in ("__getitem__", "__setitem__"):
            keys = args[1] if isinstance(args[1], tuple) else (args[1],)
            indices = list(_tensors(keys))
            assert there[0] or not any(_on_gpu(index) for index in indices), "indices should be on the cpu"
            if indices and name == "__setitem__" and isinstance(args[2], Tensor) and args[2].ndim:
                assert _on_gpu(args[2]) == there[0], "index_put across devices"
            return mixed or any(
                isinstance(key, list) or getattr(key, "dtype", None) == torch.bool for key in keys
            )
        into_host = name.endswith("_") and not name.endswith("__") and not there[0]
        assert name == "copy_" or not (mixed or into_host), f"{name}: tensors on both cuda:0 and the cpu"
        return mixed or name == "new_tensor" or name in _READING | _SYNCHRONISING

    def _move(self, name, tensor, args, kwargs):
        copy, (device, dtype, queued) = (
            kwargs.pop("copy", False),
            (CUDA if name == "cuda" else CPU, None, False),
        )
        if args and isinstance(args[0], Tensor):
            device, dtype = CUDA if _on_gpu(args[0]) else CPU, args[0].dtype
        elif name == "to":
            device, dtype, queued, _ = torch._C._nn._parse_to(*args, **kwargs)
        was = _on_gpu(tensor)
        wanted = was if device is None else device.type == "cuda"
        if was or wanted:
            self._count(name, was != wanted and not (queued and _marked(tensor, "pretend_pinned")))
        result = tensor.to(dtype or tensor.dtype, copy=copy or was != wanted)
        return _mark(result) if wanted else result


@contextmanager
def pretend_cuda(free=78 * 2**30, by_line=False):
    answers = {"is_available": True, "device_count": 1, "current_device": 0, "mem_get_info": (free, free)}
    answers |= {"memory_reserved": 0, "memory_allocated": 0, "is_bf16_supported": True, "synchronize": None}
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, lambda *_, answer=answer, **__: answer))
        yield stack.enter_context(PretendCuda(by_line))
