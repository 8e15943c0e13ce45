"""Each case works in an empty folder, and yields the lines of its result."""

import multiprocessing
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from transformers import LlamaConfig, LlamaForCausalLM

from . import job
from .job import Job

MB = 10**6
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload([job.__name__])


def llama(
    folder: Path, width: int, blocks: int, vocabulary: int, dtype: torch.dtype = torch.float32
) -> Path:
    """With TinyLlama's proportions."""
    torch.manual_seed(0)
    config = LlamaConfig.from_dict(
        {
            "vocab_size": vocabulary,
            "hidden_size": width,
            "intermediate_size": width * 11 // 4,
            "num_hidden_layers": blocks,
            "num_attention_heads": width // 64,
            "num_key_value_heads": max(1, width // 512),
        }
    )
    path = folder / f"llama-{width}-{blocks}"
    LlamaForCausalLM(config).to(dtype).save_pretrained(path)
    return path


def finish(work: Job) -> Job:
    """Runs the job in a new process, so that its peak of memory is its own."""
    process = PROCESSES.Process(target=work.run)
    process.start()
    process.join()
    if process.exitcode != 0:
        raise ChildProcessError(f"{work} ended with status {process.exitcode}")
    return work


def weights(folder: Path) -> Path:
    return folder / "model.safetensors"


def cost(work: Job) -> str:
    figures = work.figures()
    return (
        f"{figures['seconds']:.1f} s; peak {figures['peak_bytes'] / MB:.0f} MB, of which the job "
        f"added {figures['added_bytes'] / MB:.0f}; estimated: {figures['estimate']}"
    )


def billion(folder: Path) -> Iterator[str]:
    checkpoint = llama(folder, 2048, 20, 32000, torch.bfloat16)
    dense = LlamaForCausalLM.from_pretrained(checkpoint)
    yield f"{dense.num_parameters():,} parameters, {weights(checkpoint).stat().st_size / MB:.0f} MB"
    work = finish(Job(checkpoint, folder / "out", 2048))
    yield cost(work)
    model = LlamaForCausalLM.from_pretrained(work.output)
    prompt = torch.arange(16)[None]
    ours, theirs = (each(prompt).logits.float().flatten() for each in (model, dense))
    similarity = torch.cosine_similarity(ours, theirs, dim=0)
    size = weights(work.output).stat().st_size
    yield f"reloaded from {size / MB:.0f} MB; cosine with the dense logits {similarity:.2f}"


def scaling(folder: Path) -> Iterator[str]:
    shallow, deep = (llama(folder, 512, blocks, 512) for blocks in (2, 20))
    for name, checkpoint, tokens, options in (
        ("2 blocks", shallow, 4096, {}),
        ("20 blocks", deep, 4096, {}),
        ("2 blocks", shallow, 40960, {}),
        ("2 blocks, activation_bytes 64 MB", shallow, 40960, {"activation_bytes": 64 * MB}),
    ):
        work = finish(Job(checkpoint, folder / "out", tokens, options))
        yield f"{name}, {tokens} tokens: {cost(work)}"


CASES: dict[str, Callable[[Path], Iterator[str]]] = {
    case.__name__: case for case in (billion, scaling)
}
