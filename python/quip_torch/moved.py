"""Finds the modules that stored pickles and the docs name, which now lie in other folders."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PLACES = {
    "host": "base.host",
    "quantized": "modules.quantized",
    "report": "base.report",
    "huggingface": "integrations",
    "huggingface.diffusion": "integrations.diffusers.models",
    "huggingface.experts": "modules.split_experts",
    "huggingface.quantizer": "integrations.transformers.quantizer",
    **{name: f"language.{name}" for name in ("evaluation", "language_model", "sampling", "text")},
    **{
        f"evaluation.{name}": f"language.evaluation.{name}"
        for name in ("estimate", "tasks", "windows")
    },
}
_MOVED = {f"quip_torch.{old}": f"quip_torch.{new}" for old, new in _PLACES.items()}


def register() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])
