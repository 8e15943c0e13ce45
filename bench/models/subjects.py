"""The models that are timed. Each has a Llama's or a Mixtral's shapes, which llama.cpp can run."""

import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import torch
import transformers
from quip_torch import QuIPLinear, QuIPStack
from torch import Tensor, nn

# The model keeps its size whatever its samples, and more would only take longer.
SEQUENCES = 4
SMALLEST_NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"


def _pretrained(name: str, folder: Path, dtype: str) -> Any:
    """As the command writes it, with a head in bands and some layers wider than 2 bits."""
    if not folder.exists():
        words = ["quantize", name, "--bits=2", f"--sequences={SEQUENCES}", f"--output={folder}"]
        subprocess.run([sys.executable, "-m", "quip_torch", *words], stdout=sys.stderr, check=True)
    return transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=dtype)


@cache
def _few_rows(in_features: int, bits: int) -> dict[str, Tensor]:
    dense, inputs = nn.Linear(in_features, 16, bias=False), torch.randn(64, in_features)
    return QuIPLinear.from_linear(dense, inputs, bits=bits, codebook="trellis").state_dict()


def random_layer(in_features: int, out_features: int, bits: int) -> QuIPLinear:
    """Any bytes are valid codes, so only one tile of rows is really quantized."""
    state = {name: part.clone() for name, part in _few_rows(in_features, bits).items()}
    tiles = out_features // 16
    state["codes"] = torch.randint(256, (tiles, *state["codes"].shape[1:]), dtype=torch.uint8)
    for name in ("row_scale", "out_scale", "out_bias"):
        state[name] = state[name].tile(tiles)
    state["header"][4] = out_features
    return QuIPLinear(state)


def _llama_7b_widths(folder: Path, dtype: str) -> Any:
    """Four blocks of random weights at 2 bits, and a head at 4."""
    config = transformers.AutoConfig.for_model("llama", num_hidden_layers=4)
    with torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(config)  # type: ignore[no-untyped-call]
    for name, layer in list(model.named_modules()):
        if isinstance(layer, nn.Linear):
            bits = 4 if layer is model.lm_head else 2
            model.set_submodule(name, random_layer(layer.in_features, layer.out_features, bits))
    for name, empty in list(model.named_parameters()):
        values = torch.randn(empty.shape) if empty.dim() > 1 else torch.ones(empty.shape)
        model.get_submodule(name.removesuffix(".weight")).weight = nn.Parameter(values)
    model.to(torch.float32 if dtype == "float32" else torch.bfloat16)
    model.model.rotary_emb = type(model.model.rotary_emb)(config)
    return model.eval()


def share_used(config: Any) -> float:
    """Of a mixture's experts, by one token."""
    return float(config.num_experts_per_tok / config.num_local_experts)


def bytes_read(model: Any) -> float:
    """For each token: every tensor but an untied embedding and the unused experts."""
    tensors = {*chain(model.parameters(), model.buffers())}
    stacks = (each for each in model.modules() if isinstance(each, QuIPStack))
    stacked = {part for stack in stacks for part in stack.buffers()}
    return sum(
        part.nbytes * (share_used(model.config) if part in stacked else 1.0)
        for part in tensors - {*model.get_input_embeddings().parameters()}
    )


SUBJECTS: dict[str, Callable[[Path, str], Any]] = {
    "SmolLM2-135M": partial(_pretrained, SMALLEST_NAME),
    "SmolLM2-1.7B": partial(_pretrained, "HuggingFaceTB/SmolLM2-1.7B-Instruct"),
    "Granite-1B": partial(_pretrained, "ibm-granite/granite-3.1-1b-a400m-instruct"),
    "7B-widths": _llama_7b_widths,
}
