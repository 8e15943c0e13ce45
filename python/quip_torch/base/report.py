"""What `quantize` returns."""

import json
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LayerReport:
    """One weight of the model. include/quip/report.h describes the fields."""

    name: str
    out_features: int
    in_features: int
    bits: int | None
    bytes: int
    bits_per_weight: float
    error: float | None
    damping: float | None
    dense_reason: str | None
    diagnostics: dict[str, Any] | None = None
    cost: float | None = None
    codebook: str | None = None
    bands: list[dict[str, int]] | None = None
    experts: int = 0


@dataclass(frozen=True)
class Totals:
    layers: int
    weights: int
    bytes: int
    bits_per_weight: float


@dataclass(frozen=True)
class Quality:
    """The quantized model beside the dense one, on the held-out batches."""

    batches: int
    loss: float
    divergence: float | None
    agreement: float | None
    output_error: float | None


@dataclass(frozen=True)
class Tuning:
    loss_before: float
    steps: int
    kept_step: int
    seconds: float


class Report:
    """A row for each weight, and totals. It prints as a table."""

    def __init__(self, text: str, table: str) -> None:
        fields: dict[str, Any] = json.loads(text)
        self.layers = [LayerReport(**row) for row in fields["layers"]]
        self.quantized = Totals(**fields["quantized"])
        self.dense = Totals(**fields["dense"])
        self.notes: list[str] = fields["notes"]
        self.held_out = Quality(**fields["held_out"]) if "held_out" in fields else None
        self.tuning = Tuning(**fields["tuning"]) if "tuning" in fields else None
        self._text = text
        self._table = table.rstrip("\n")

    def to_json(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return self._table
