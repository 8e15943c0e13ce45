"""Quantizes a TorchScript module. It reaches the library as a file, the one public way."""

import gc
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from quip_torch.base.host import Host
from quip_torch.base.report import Report
from quip_torch.calibration.batches import copy_of
from quip_torch.library import ops

Call = tuple[str, Any]  # A method's name, and its batch.


class _Recorder:
    """Stands in for the model in a user's `forward`, and notes which methods get which arguments.

    The library runs a copy of the model, which no Python function can be given.
    """

    def __init__(self, model: torch.nn.Module, calls: list[Call]) -> None:
        self.__model, self.__calls = model, calls

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.forward(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.__model, name)
        if not callable(member):
            return member
        if not isinstance(member, torch.ScriptMethod):
            raise ValueError(
                "quip: forward must call only a TorchScript model's own compiled methods, "
                f"got '{name}'"
            )

        def record(*arguments: Any, **keywords: Any) -> Any:
            rest = member.schema.arguments[1 + len(arguments) :]
            given = (*arguments, *(keywords.get(one.name, one.default_value) for one in rest))
            self.__calls.append((name, copy_of(given)))
            return member(*arguments, **keywords)

        return record


def _calls_of(
    forward: Callable[[Any, Any], Any], model_file: str, batches: list[Any]
) -> list[Call]:
    calls: list[Call] = []
    recorder = _Recorder(torch.jit.load(model_file).eval(), calls)  # type: ignore[no-untyped-call]
    with torch.no_grad(), torch.autocast("cpu", enabled=False), torch.random.fork_rng([]):
        for batch in batches:
            forward(recorder, batch)
    if batches and not calls:
        raise ValueError("quip: forward must call a method of the model that it is given, got none")
    return calls


def _has_scripted_parent(model: torch.nn.Module) -> bool:
    """A module does not know its parents, so this looks through all that are alive."""
    for other in gc.get_objects():
        if issubclass(type(other), torch.jit.ScriptModule):
            with suppress(AttributeError, RuntimeError):  # One that is half built has no children.
                if any(child is model for child in other.children()):
                    return True
    return False


def _require_no_parent(model: torch.nn.Module) -> None:
    if _has_scripted_parent(model):
        gc.collect()  # The parent may be garbage.
        if _has_scripted_parent(model):
            raise ValueError(
                "quip: model must not be part of another TorchScript module, which would go on "
                "running it dense, got one that is; quantize the whole with skip, or a deepcopy"
            )


def quantize(
    model: torch.nn.Module,
    batches: list[Any],
    forward: Callable[[Any, Any], Any] | None,
    options: str,
    host: Host,
) -> Report:
    _require_no_parent(model)
    with tempfile.TemporaryDirectory() as folder, host.serve() as handle:
        model_file, batches_file = str(Path(folder, "model.pt")), str(Path(folder, "batches.pt"))
        torch.jit.save(model, model_file)
        calls = [("forward", batch) for batch in batches]
        if forward is not None:
            calls = _calls_of(forward, model_file, batches)
        torch.save([batch for _, batch in calls], batches_file)
        methods = [method for method, _ in calls]
        texts = ops._quantize_script(handle, options, model_file, batches_file, methods)
        with torch.inference_mode(False):
            quantized = torch.jit.load(model_file)  # type: ignore[no-untyped-call]
    # The Python object is only a handle, which now takes the new module's place.
    object.__setattr__(model, "__class__", type(quantized))
    object.__setattr__(model, "__dict__", vars(quantized))
    return Report(*texts)
