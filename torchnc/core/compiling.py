"""torch.compile for a block function, with a way back."""

import torch
from torch import Tensor

from torchnc.core.errors import TorchncWarning, warn
from torchnc.core.rows import BlockFunction


def compiled(function: BlockFunction) -> BlockFunction:
    """`function` compiled for blocks of any length. If that fails, it runs as it is, after a warning."""
    current = torch.compile(function, dynamic=True)

    def run(block: Tensor) -> Tensor:
        nonlocal current
        try:
            return current(block)
        except torch._dynamo.exc.TorchDynamoException as error:
            cause = str(error).strip().splitlines()[0][:200]
            warn(
                "compile=True has no effect, because torch.compile failed; the answer is the same without "
                f"it. On a CPU it needs a C++ compiler such as g++, and on a GPU Triton. ({cause})",
                TorchncWarning,
            )
            current = function
            return function(block)

    return run
