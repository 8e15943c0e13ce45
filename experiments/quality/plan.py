"""Which quantizations are measured."""

import re
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Run:
    model: str
    label: str
    bits: float = 2
    seed: int = 0
    batches: int = 12
    options: dict[str, Any] = field(default_factory=dict)  # Of quip_torch.quantize.
    own_text: bool = False  # Calibrate on the model's samples.
    ggml_type: str = ""  # Round with ggml, in place of quip.

    @property
    def name(self) -> str:
        return re.sub(r"[^\w.]+", "-", f"{self.model} {self.label} {self.bits} {self.seed}")


def best(steps: int) -> dict[str, Any]:
    return {"recipe": "best", "tune_steps": steps, "held_out": 2}


WIDTHS = (2, 3, 4)
_GRID = {"codebook": "grid", "guided": False}
_TUNED_GRID = _GRID | {"tune_codes": True}
_OPTQ = {"recipe": "paper", "processing": "baseline"}

SIZES = [
    *(Run("gpt2", "default", bits) for bits in WIDTHS),
    *(Run("gpt2", "grid", bits, options=_GRID) for bits in WIDTHS),
    *(Run("gpt2", "paper", bits, options={"recipe": "paper"}) for bits in WIDTHS),
    *(Run("gpt2", "OPTQ", bits, options=_OPTQ) for bits in WIDTHS),
    Run("gpt2", "ggml", 2, ggml_type="q2_K"),
    Run("gpt2", "ggml", 4, ggml_type="q4_0"),
]

# Each adds to the one before. Two batches of those that `best` gets are held out.
_ROUNDING = [
    Run("", "no drift correction", batches=6, options=_GRID | {"drift": 0}),
    Run("", "drift correction", batches=6, options=_GRID | {"residual": False}),
    Run("", "and residual targets: default", batches=6, options=_GRID),
    Run("", "and two-sided rounding", batches=8, options=_GRID | best(0)),
]
_SLOW = [
    Run("", "and 24 steps on the scales: best", batches=8, options=_GRID | best(24)),
    Run("", "and on the codes", batches=8, options=_TUNED_GRID | best(24)),
    Run("", "default on 4 times the text", batches=24, options=_GRID),
]
ABLATION = [
    *(replace(run, model="distilgpt2", seed=seed) for run in _ROUNDING for seed in range(3)),
    *(replace(run, model="distilgpt2") for run in _SLOW),
    Run("distilgpt2", "default on its own samples", batches=6, options=_GRID, own_text=True),
    *(replace(run, model="minilm", seed=seed) for run in _ROUNDING + _SLOW for seed in range(3)),
]

DENSE = Run("gpt2", "dense", 32)
RUNS = [DENSE, *SIZES, *ABLATION]
