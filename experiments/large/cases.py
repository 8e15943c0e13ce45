"""Each case works in an empty folder, and yields the lines of its result."""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import quip_torch
import torch
from tokenizers import Tokenizer, models
from transformers import (
    LlamaConfig,
    LlamaForCausalLM,
    PreTrainedTokenizerFast,
    Qwen3MoeConfig,
    Qwen3MoeForCausalLM,
)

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


def experts(folder: Path) -> Iterator[str]:
    sizes = {"vocab_size": 512, "hidden_size": 64, "moe_intermediate_size": 32, "head_dim": 32}
    sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2, "num_hidden_layers": 48}
    model = Qwen3MoeForCausalLM(Qwen3MoeConfig.from_dict(sizes | {"num_experts": 128})).train(False)
    quip_torch.quantize(model, [torch.randint(512, (4, 64))])
    model.save_pretrained(folder)
    start = time.perf_counter()
    Qwen3MoeForCausalLM.from_pretrained(folder)
    yield f"48 layers of 128 experts load in {time.perf_counter() - start:.1f} s"


CASES: dict[str, Callable[[Path], Iterator[str]]] = {
    case.__name__: case for case in (depth, large, experts)
}
