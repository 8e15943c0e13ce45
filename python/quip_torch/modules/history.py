"""Lets a write be undone exactly, as when an adapter is merged and then unmerged.

Each write is rounded, so the opposite write would give the old weight plus the error of two
roundings. Instead the layer keeps its earlier states, and goes back to the one that a write means.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from quip_torch.modules.state import State, split_bias, with_bias

ATTRIBUTE = "_quip_history"

# Beside its first state, a layer keeps this many of its latest.
_LATEST = 3
_SKETCH_COLUMNS = 16


def _sketch(matrix: Tensor) -> Tensor:
    """A few random mixtures of its columns. They add up, and have sizes, as whole matrices do."""
    matrix = matrix.flatten(0, -2)
    generator = torch.Generator().manual_seed(0)
    mixtures = torch.randn(matrix.size(1), _SKETCH_COLUMNS, generator=generator, device="cpu")
    # No setting of torch's lowers the precision of a product in float64.
    mixtures = mixtures.to(matrix.device, torch.float64)
    return torch.cat([rows.double() @ mixtures for rows in torch.split(matrix, 1024)]).float().cpu()


class Write(NamedTuple):
    """Sketches of a layer's weight, and of the values that it is given."""

    old: Tensor
    new: Tensor
    # The relative error that a few steps of arithmetic in the weight's type can make.
    precision: float
    # Whether it was `+=` or `-=`, whose change does not depend on the weight.
    is_sum: bool

    @classmethod
    def of(cls, old: Tensor, new: Tensor, is_sum: bool) -> "Write":
        return cls(_sketch(old), _sketch(new), max(torch.finfo(old.dtype).eps / 2, 1e-5), is_sum)


class Earlier(NamedTuple):
    """A state that a layer had. It lies on the CPU, and the other tensors are sketches."""

    state: State
    weight: Tensor
    # The sum of the changes that have been asked for since.
    changes: Tensor
    # The sum of the squared relative errors of their roundings.
    noise: float

    def left_after(self, write: Write) -> float:
        """The size of the change that going back to this state would drop, or infinity if that is
        more than rounding explains."""
        step, size = write.new - write.old, self.weight.norm()
        allowance = min(write.precision * size, step.norm() / 2)
        distance, left = (write.new - self.weight).norm(), self.changes + step
        if (least := min(distance, left.norm())) <= allowance:
            return float(least)
        # The opposite of a product, as in DoRA, also multiplies the rounding's error. What that
        # leaves is nearly orthogonal to the step, unlike the rest of a partly undone change.
        slack = 1.5 * math.sqrt(self.noise)
        undoes_product = (
            not write.is_sum
            and distance <= slack * size + allowance
            and left.norm() <= slack * step.norm() + allowance
            and (left * step).sum().abs() <= (slack / 4 * step.norm() + allowance) * step.norm()
        )
        return float(left.norm()) if undoes_product else math.inf


class History(NamedTuple):
    """A layer's earlier states, oldest first."""

    states: tuple[Earlier, ...] = ()

    def undone_by(self, write: Write) -> "tuple[State, History] | None":
        """The state that the write goes back to, and the history as it was then."""
        left = [each.left_after(write) for each in self.states]
        if min(left, default=math.inf) == math.inf:
            return None
        index = left.index(min(left))
        meant, rest = self.states[index], History(self.states[:index])
        return meant.state, rest._with_change(-meant.changes, -meant.noise)

    def after(self, write: Write, state: State, rounded: Tensor) -> "History":
        """With a write that replaced `state`, and gave the layer the weight `rounded`."""
        kept = {name: part.to("cpu", copy=True) for name, part in state.items()}
        first, *others = *self.states, Earlier(kept, write.old, torch.zeros(()), 0.0)
        error = ((_sketch(rounded) - write.new).norm() / write.new.norm()).nan_to_num(0, 0)
        longer = History((first, *others[-_LATEST:]))
        return longer._with_change(write.new - write.old, float(error) ** 2)

    def with_bias_added(self, change: Tensor) -> "History":
        """Undoing a write to the weight must not undo one to the bias."""

        def shifted(state: State) -> State:
            bias = split_bias(entry := state["out_bias"])[1]
            total = change.cpu() + (bias if bias.numel() else 0)
            return {**state, "out_bias": with_bias(entry, total)}

        return History(tuple(each._replace(state=shifted(each.state)) for each in self.states))

    def _with_change(self, change: Tensor, noise: float) -> "History":
        return History(
            tuple(
                each._replace(changes=each.changes + change, noise=max(each.noise + noise, 0))
                for each in self.states
            )
        )
