"""What users do with a whole model: save, load, run and convert it, also by the commands."""

import copy
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import quip_torch
import torch
from torch import nn
from transformers import AutoModelForCausalLM

from experiments.rounds import medians, seconds_of

TEXT = Path(__file__).resolve().parents[2] / "LICENSE"


def _run(*words: str | Path) -> None:
    subprocess.run(words, check=True, capture_output=True)


_command = partial(_run, sys.executable, "-m", "quip_torch")


def _jobs(name: str | Path, program: Path, scratch: Path) -> dict[str, Callable[[], Any]]:
    model: Any = AutoModelForCausalLM.from_pretrained(name)
    file, tokens = scratch / "model.safetensors", torch.arange(100, 400)[None]
    new = {"min_new_tokens": 16, "max_new_tokens": 16, "do_sample": False}
    return {
        "`from_pretrained`": partial(AutoModelForCausalLM.from_pretrained, name),
        "`save_pretrained`": partial(model.save_pretrained, scratch / "folder"),
        "`quip_torch.save`": partial(quip_torch.save, model, file),
        "`quip_torch.load`": partial(quip_torch.load, copy.deepcopy(model), file),
        "`quip inspect`": partial(_run, program, "inspect", file),
        "`deepcopy`": partial(copy.deepcopy, model),
        "300 tokens, in eager mode": partial(model, tokens),
        "`generate` of 16, in eager mode": partial(model.generate, tokens[:, :8], **new),
        "`quip-torch generate`": partial(_command, "generate", name, "Hello", "--tokens", "64"),
        "`quip-torch chat`": partial(_command, "chat", name, "Hello", "--tokens", "1"),
        "`quip-torch eval`": partial(_command, "eval", name, "--text", TEXT, "--windows", "2"),
    }


@torch.no_grad()
def seconds(
    quantized: Path, dense: str, program: Path, rounds: int
) -> Iterator[tuple[str, list[float]]]:
    """Each job's, for a language model and its original. `program` is the command `quip`."""
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        ours, theirs = _jobs(quantized, program, Path(first)), _jobs(dense, program, Path(second))
        for title in ours:
            yield title, medians(seconds_of, (ours[title], theirs[title]), rounds)


def conversions(program: Path) -> Iterator[tuple[str, float]]:
    """The seconds of one model's rounding through each front end, and of the way back."""
    layer = nn.TransformerEncoderLayer(512, 8, batch_first=True)
    model, batches = nn.TransformerEncoder(layer, 6).eval(), list(torch.randn(4, 8, 128, 512))
    script = torch.jit.script(copy.deepcopy(model))
    quantize = partial(quip_torch.quantize, batches=batches, progress=False)
    with tempfile.TemporaryDirectory() as folder:
        source, samples, output = (Path(folder, f"{name}.pt") for name in ("in", "samples", "out"))
        torch.jit.save(script, source)
        torch.save([batch.clone() for batch in batches], samples)
        words = "quantize", source, "--calibration", samples, "--output", output
        jobs: dict[str, Callable[[], Any]] = {
            "`quantize`, in Python": partial(quantize, model),
            "`quantize`, of TorchScript": partial(quantize, script),
            "`quip quantize`": partial(_run, program, *words),
            "`torch.jit.load`, dense": partial(torch.jit.load, source),
            "`torch.jit.load`, quantized": partial(torch.jit.load, output),
            "`dequantize`": partial(quip_torch.dequantize, model),
        }
        for title, job in jobs.items():
            yield title, seconds_of(job)
