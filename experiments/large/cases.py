"""Each case works in an empty folder, and yields the lines of its result."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from tokenizers import Tokenizer, models
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from .command import quantize

VOCABULARY = 4096  # The least for which a run is guided.


def llama(folder: Path, blocks: int, width: int, dtype: torch.dtype) -> Path:
    """With TinyLlama's proportions, and none of it left in the file cache."""
    torch.manual_seed(0)
    config = LlamaConfig.from_dict(
        {
            "vocab_size": VOCABULARY,
            "hidden_size": width,
            "intermediate_size": width * 11 // 4,
            "num_hidden_layers": blocks,
            "num_attention_heads": width // 64,
            "num_key_value_heads": 1,
        }
    )
    path = folder / f"llama-{blocks}"
    LlamaForCausalLM(config).to(dtype).save_pretrained(path, max_shard_size="500MB")
    words = models.WordLevel({str(token): token for token in range(VOCABULARY)}, unk_token="0")
    PreTrainedTokenizerFast(tokenizer_object=Tokenizer(words)).save_pretrained(path)  # type: ignore[no-untyped-call]
    for shard in path.glob("*.safetensors"):
        with shard.open("rb") as file:
            os.fsync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return path


def depth(folder: Path) -> Iterator[str]:
    for blocks in (2, 20):
        yield f"{blocks} blocks: {quantize(llama(folder, blocks, 512, torch.bfloat16))}"


def large(folder: Path) -> Iterator[str]:
    model = llama(folder, 90, 1024, torch.float32)
    size = sum(shard.stat().st_size for shard in model.glob("*.safetensors"))
    cost = quantize(model, "--sequences=2", "--length=32")
    yield f"a checkpoint of {size / 1e6:.0f} MB: {cost}"


CASES: dict[str, Callable[[Path], Iterator[str]]] = {case.__name__: case for case in (depth, large)}
