"""Generation through a compiled step. docs/generation.md describes it.

For the CPU, recorder, tracing and sources turn one step of a model into graphs, package compiles
those, and layout and step load them. For CUDA, graph compiles the step and captures it. loop runs
either inside `generate`, and choice picks each token. They import transformers, so they are
imported on first use.
"""

import os
from typing import Any, TypeVar

from torch import nn

Model = TypeVar("Model", bound=nn.Module)


def compile_generation(model: Model, *, cached_only: bool = False) -> Model:
    """Makes the `generate` of a causal language model of transformers run a compiled step.

    The first call for a model and a machine compiles the step, unless `cached_only`. Later calls
    load it from a cache. On CUDA the step is replayed as a CUDA graph. What the step cannot do runs
    in eager mode, with a warning that says why.
    """
    language_model = _language_model(model)
    from quip_torch.generation import loop

    loop.attach(language_model, cached_only)
    return model


def export_step(model: nn.Module, folder: str | os.PathLike[str]) -> None:
    """Writes the compiled step and the model's tensors, for quip::CompiledStep in C++."""
    language_model = _language_model(model)
    from quip_torch.generation import step

    step.export(language_model, folder)


def _language_model(model: Any) -> Any:
    inner = model.get_base_model() if hasattr(type(model), "get_base_model") else model  # PEFT's.
    if not (isinstance(inner, nn.Module) and hasattr(type(inner), "prepare_inputs_for_generation")):
        raise TypeError(
            "quip: model must be a model of transformers that can generate, "
            f"got a {type(model).__name__}"
        )
    return inner
