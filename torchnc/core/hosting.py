"""Loads PyTorch safely inside R, where reticulate runs Python in R's own process."""

import os
import sys
from importlib import import_module

# R has loaded a BLAS for the whole process, and Linux would bind PyTorch's calls to that one instead of its own.
# OpenBLAS then crashes in a batched matrix product. RTLD_DEEPBIND makes PyTorch look in its own libraries first.
if "rpycall" in sys.modules and hasattr(os, "RTLD_DEEPBIND"):
    _flags = sys.getdlopenflags()
    import_module("numpy")  # Only PyTorch needs the flag, so what it imports first is loaded as usual.
    sys.setdlopenflags(_flags | os.RTLD_DEEPBIND)
    try:
        import_module("torch")
    finally:
        sys.setdlopenflags(_flags)
