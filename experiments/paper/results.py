"""The finished runs, and the figures that the tables and plots take from them."""

from pathlib import Path
from typing import Any

from quip_torch.language.evaluation import Estimate

from ..folder import Folder
from . import plan


class Results:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder, self.settings = folder, settings
        self._runs = Folder(folder, settings)

    def read(self, run: plan.Run) -> dict[str, Any]:
        """Empty if the run has not been made."""
        return self._runs.read(plan.name(run))

    def write(self, run: plan.Run, result: dict[str, Any]) -> None:
        self._runs.write(plan.name(run), result)

    def perplexity(self, run: plan.Run, packed: bool = False) -> Estimate | None:
        losses = self.read(run).get("packed_losses" if packed else "losses")
        return Estimate.mean(losses).exp() if losses else None

    def ratio(self, run: plan.Run, other: plan.Run) -> Estimate | None:
        """One perplexity over another, paired by window."""
        losses = [self.read(each).get("losses") for each in (run, other)]
        if not all(losses):
            return None
        return Estimate.mean([a - b for a, b in zip(*losses, strict=True)]).exp()

    def diagnostics(self) -> dict[str, dict[str, Any]]:
        """By layer."""
        return {
            layer["name"]: layer["diagnostics"]
            for layer in self.read(plan.DIAGNOSED).get("layers", [])
        }
