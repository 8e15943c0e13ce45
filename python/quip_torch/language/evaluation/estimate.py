"""A measured figure with its standard error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    value: float
    error: float  # NaN for a single sample.

    @classmethod
    def mean(cls, samples: Tensor | Sequence[float]) -> "Estimate":
        samples = torch.as_tensor(samples, dtype=torch.float64)
        error = samples.std().item() / math.sqrt(len(samples)) if len(samples) > 1 else math.nan
        return cls(samples.mean().item(), error)

    def exp(self) -> "Estimate":
        """The exponential, with its error to first order."""
        value = torch.tensor(self.value, dtype=torch.float64).exp().item()  # May be infinite.
        return Estimate(value, value * self.error)

    def percent(self) -> "Estimate":
        return Estimate(100 * self.value, 100 * self.error)

    def __format__(self, spec: str) -> str:
        value = format(self.value, spec)
        return value if math.isnan(self.error) else f"{value} ± {self.error:{spec}}"
