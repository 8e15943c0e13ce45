"""A step of LoRA on a quantized model, beside one on the dense model in float32."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import peft
import torch
import transformers

from .rounds import medians, seconds_of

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
    steps = _trainer(quantized), _trainer(dense)
    for length in LENGTHS:
        runs = [partial(step, torch.randint(100, 20000, (1, length))) for step in steps]
        for warm_up in runs:
            warm_up()
        ours, theirs = medians(seconds_of, runs, rounds)
        yield f"{length} tokens", theirs / ours
