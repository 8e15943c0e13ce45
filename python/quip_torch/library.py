"""Loads libquip.so, which registers the operators torch.ops.quip.*."""

import ctypes
import os
from pathlib import Path

import _quip_native
import torch

_files = _quip_native.find_files()
path = Path(os.environ.get("QUIP_LIBRARY") or _files.library)

_quip_native.check_library(path, torch.__version__)
if hasattr(torch.ops.quip, "kernel"):
    try:
        ctypes.CDLL(str(path), os.RTLD_NOLOAD)
    except OSError:  # A second copy would register the operators again, which ends the process.
        raise ImportError(
            f"quip: a process must have one copy of the library, got another before {path}; "
            "set QUIP_LIBRARY to the one that is loaded"
        ) from None
try:
    torch.ops.load_library(path)  # type: ignore[no-untyped-call]
except OSError as error:
    # Such as a library with CUDA kernels, under the CPU build of the same version.
    raise _quip_native.unusable(path, f"cannot be loaded ({error.__cause__ or error})") from None

ops = torch.ops.quip

# Where CMake's find_package(quip) finds the library and its headers.
cmake_prefix_path = str(_files.cmake_prefix)
