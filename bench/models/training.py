"""A step of LoRA on a quantized model, beside one on the dense model in float32."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import peft
import torch
import transformers

from experiments.rounds import speed_up

LENGTHS = (64, 512)


def _trainer(name: str | Path) -> Callable[[torch.Tensor], None]:
    base = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    model: Any = peft.get_peft_model(base, peft.LoraConfig(target_modules=["q_proj", "v_proj"]))
    optimizer = torch.optim.AdamW(each for each in model.parameters() if each.requires_grad)

    def step(tokens: torch.Tensor) -> None:
        model(tokens, labels=tokens, use_cache=False).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def speed_ups(quantized: Path, dense: str, rounds: int) -> Iterator[tuple[str, float]]:
    ours, theirs = _trainer(quantized), _trainer(dense)
    for length in LENGTHS:
        tokens = torch.randint(100, 20000, (1, length))
        yield f"{length} tokens", speed_up(partial(ours, tokens), partial(theirs, tokens), rounds)
