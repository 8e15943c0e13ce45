"""An encoder at 4 bits, beside ONNX Runtime's fused int8 model of it."""

import importlib.util
import statistics
import tempfile
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import quip_torch
import torch
import transformers
from huggingface_hub import hf_hub_download
from torch import Tensor

from experiments.rounds import medians

NAME = "sentence-transformers/all-MiniLM-L6-v2"
ONNX_NAME = "Xenova/all-MiniLM-L6-v2"
SHAPES = ((1, 16), (32, 16), (1, 256), (32, 128))  # Texts, and tokens in each.

Inputs = dict[str, Tensor]


def _inputs(texts: int, length: int) -> Inputs:
    tokens = torch.randint(1000, 20000, (texts, length))
    ones = torch.ones_like(tokens)
    return {"input_ids": tokens, "attention_mask": ones, "token_type_ids": 0 * ones}


def _quip() -> Callable[[Inputs], Any]:
    """Its calibration changes no kernel's speed."""
    model = transformers.AutoModel.from_pretrained(NAME)
    quip_torch.quantize(model, [_inputs(16, 128)], bits=4, progress=False)
    quip_torch.compile_forward(model)
    return lambda inputs: model(**inputs)


def _onnx_runtime(threads: int) -> Callable[[Inputs], Any]:
    import onnx
    import onnxruntime
    from onnxruntime.quantization import quantize_dynamic
    from onnxruntime.transformers.optimizer import optimize_model

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Its idle threads would otherwise take the cores during the other contender's turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        fused, rounded = Path(folder, "fused.onnx"), Path(folder, "int8.onnx")
        dense = hf_hub_download(ONNX_NAME, "onnx/model.onnx")
        optimize_model(dense, "bert").save_model_to_file(str(fused))
        default = {"DefaultTensorType": onnx.TensorProto.FLOAT}
        quantize_dynamic(fused, rounded, ["MatMul", "Attention"], extra_options=default)
        session = onnxruntime.InferenceSession(rounded, options)
    return lambda inputs: session.run(None, {name: own.numpy() for name, own in inputs.items()})


def _typical_seconds(inputs: Inputs, calls: int, run: Callable[[Inputs], Any]) -> float:
    return statistics.median(timeit.repeat(partial(run, inputs), number=1, repeat=calls))


@torch.no_grad()
def speeds(threads: int, rounds: int) -> Iterator[tuple[str, list[float]]]:
    """For each shape, the median tokens a second of quip, and of the peer if it is installed."""
    contenders = [_quip()]
    if importlib.util.find_spec("onnxruntime"):
        contenders.append(_onnx_runtime(threads))
    for texts, length in SHAPES:
        inputs, calls = _inputs(texts, length), max(3, 4096 // (texts * length))
        seconds = medians(partial(_typical_seconds, inputs, calls), contenders, rounds)
        yield f"{texts} x {length} tokens", [texts * length / own for own in seconds]
