"""Generation through a compiled step. docs/generation.md describes it.

For the CPU, tracing or encoder records a pass of a model (recorder, cuts), sources turns that into
graphs, package compiles those, and program loads them. For CUDA, graph compiles the step and
captures it. loop and beams run either for one call of `generate`, and choice picks each token.
They import transformers, so they are imported on first use.
"""

import os
from pathlib import Path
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


def compile_forward(model: Model) -> Model:
    """Makes the `forward` of a text encoder of transformers run a compiled step on the CPU.

    The model may also hold the encoder, as one of sentence-transformers does. The step is compiled
    and cached as by `compile_generation`. What it cannot do runs in eager mode, with a warning.
    """
    from transformers import PreTrainedModel

    from quip_torch.generation import encoder

    parts = model.modules() if isinstance(model, nn.Module) else ()
    inner = next((part for part in parts if isinstance(part, PreTrainedModel)), None)
    if inner is None:
        raise TypeError(
            f"quip: model must be or hold a model of transformers, got a {type(model).__name__}"
        )
    encoder.attach(inner)
    return model


def export_step(model: nn.Module, folder: str | os.PathLike[str], tokenizer: Any = None) -> None:
    """Writes the compiled step and the model's tensors, for quip::CompiledStep in C++.

    The tokenizer's files go there too: by default, those in the folder that the model came from.
    """
    language_model = _language_model(model)
    from transformers import AutoTokenizer, PreTrainedTokenizerBase

    from quip_torch.generation import step

    source = language_model.name_or_path
    if tokenizer is None and source and Path(source, "tokenizer_config.json").is_file():
        tokenizer = AutoTokenizer.from_pretrained(source, trust_remote_code=False)
    if not isinstance(tokenizer, PreTrainedTokenizerBase | None):
        raise TypeError(
            f"quip: tokenizer must be a tokenizer of transformers, got a {type(tokenizer).__name__}"
        )
    step.export(language_model, folder, tokenizer)


def _language_model(model: Any) -> Any:
    inner = model.get_base_model() if hasattr(type(model), "get_base_model") else model  # PEFT's.
    if not (isinstance(inner, nn.Module) and hasattr(type(inner), "prepare_inputs_for_generation")):
        raise TypeError(
            "quip: model must be a model of transformers that can generate, "
            f"got a {type(model).__name__}"
        )
    return inner
