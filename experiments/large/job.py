"""One quantization, from a checkpoint to a folder."""

import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import quip_torch
import torch
from transformers import LlamaForCausalLM

from .memory import PeakMemory

LENGTH = 256


@dataclass(frozen=True)
class Job:
    checkpoint: Path
    output: Path
    tokens: int
    options: dict[str, Any] = field(default_factory=dict)

    def run(self) -> None:
        """Writes the model, and `figures.json` last."""
        estimates: list[str] = []

        def listen(now: quip_torch.Progress) -> None:
            if now.stage == "estimate":
                estimates.append(now.detail)

        with PeakMemory() as memory:
            model = LlamaForCausalLM.from_pretrained(self.checkpoint)
            shape = (self.tokens // LENGTH, 1, LENGTH)
            rows = torch.randint(model.config.vocab_size, shape, generator=torch.manual_seed(0))
            batches = [{"input_ids": row, "use_cache": False} for row in rows]
            start = time.perf_counter()
            quip_torch.quantize(model, batches, codebook="grid", progress=listen, **self.options)
            seconds = time.perf_counter() - start
            model.save_pretrained(self.output)
        figures = {
            "seconds": seconds,
            "peak_bytes": memory.peak,
            "added_bytes": memory.peak - memory.first,
            "estimate": estimates[0],
        }
        (self.output / "figures.json").write_text(json.dumps(figures))

    def figures(self) -> dict[str, Any]:
        return dict(json.loads((self.output / "figures.json").read_text()))
