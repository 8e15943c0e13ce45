"""The releases of transformers that can save and load a quantized model."""

import sys

from packaging.version import Version

OLDEST = "5.27.1"  # As in pyproject.toml.


def is_supported() -> bool:
    return Version(sys.modules["transformers"].__version__).release >= Version(OLDEST).release


def require_supported() -> None:
    if not is_supported():
        raise ImportError(
            f"quip: transformers must be {OLDEST} or later to save or load a quantized model, got "
            f"{sys.modules['transformers'].__version__}; quip_torch.save works with any"
        )
