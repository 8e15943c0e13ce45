"""Text that a model writes itself, which stands in for a data set."""

from collections.abc import Callable, Generator, Mapping, Sequence

import torch
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from quip_torch.base.attention import QuickAttention

# The logits (sequences, vocabulary) after tokens (sequences, 1), which stand at a position.
Step = Callable[[Tensor, int], Tensor]
# Steers one sequence. It yields each token with the temperature at which to draw the next, and is
# sent that draw, which it may yield or replace.
Writer = Generator[tuple[int, float], int, None]


def _weights_first(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    """W xᵀ, which for a dozen tokens MKL computes twice as fast as x Wᵀ."""
    # With more tokens, the transposing would cost more than it gains.
    if not input.is_cpu or input.dim() < 2 or input.shape[:-1].numel() > 32:
        return None
    product = (weight @ input.flatten(0, -2).t()).t().contiguous().view(*input.shape[:-1], -1)
    return product if bias is None else product.add_(bias)


class _QuickStep(QuickAttention):
    quicker = QuickAttention.quicker | {functional.linear: _weights_first}


def sample(
    begin: Callable[[int], Step],
    shape: tuple[int, int],
    *,
    vocabulary_size: int,
    group_size: int,
    seed: int,
    start: Sequence[int] = (),
    writers: Mapping[int, Writer] | None = None,
) -> Tensor:
    """Tokens (sequences, length) drawn from a model's own distribution, each row after `start`.

    `begin(sequences)` gives a step with an empty cache. Up to `group_size` sequences are sampled
    together: they share each read of the weights, but each needs a cache of its own. The rows
    that have `writers` are left to those, from their first token on.
    """
    draws = torch.rand(shape, generator=torch.Generator().manual_seed(seed))
    # The first position has activations unlike any other's, so it should see varied tokens too.
    first = (draws[:, :1] * vocabulary_size).long()
    openings = torch.cat([first.new_tensor(start).expand(len(first), -1), first], dim=1)

    groups = torch.arange(len(draws)).chunk(-(-len(draws) // group_size))
    steps = len(groups) * (shape[1] - 1)
    bar = tqdm(total=steps, desc="sampling", unit="step", leave=False, disable=None)
    samples = []
    with torch.no_grad(), _QuickStep(), bar:
        for rows in groups:
            own = [
                (writers or {}).get(row) or _plain(openings[row].tolist()) for row in rows.tolist()
            ]
            samples.append(_write(begin(len(rows)), own, draws[rows], bar.update))
    return torch.cat(samples)


def _plain(opening: list[int]) -> Writer:
    for token in opening:
        drawn = yield token, 1.0
    while True:
        drawn = yield drawn, 1.0


def _write(
    step: Step, writers: list[Writer], draws: Tensor, advance: Callable[[], object]
) -> Tensor:
    """Turns each uniform draw into a token by inverting the cumulative distribution."""
    tokens = torch.empty(draws.shape, dtype=torch.long)
    choices = [next(writer) for writer in writers]
    for position in range(draws.shape[1]):
        chosen, temperatures = zip(*choices, strict=True)
        tokens[:, position] = torch.tensor(chosen)
        if position + 1 == draws.shape[1]:
            break
        logits = step(tokens[:, position, None], position)
        scaled = logits / torch.tensor(temperatures, device=logits.device)[:, None]
        cumulative = scaled.softmax(-1, dtype=torch.float32).cumsum_(-1)
        if not cumulative[:, -1].isfinite().all():
            raise ValueError(
                f"quip: the model's logits must be finite, got NaN or inf at {position=}"
            )
        target = draws[:, position + 1, None].to(logits.device) * cumulative[:, -1:]
        drawn = torch.searchsorted(cumulative, target)[:, 0].tolist()
        choices = [writer.send(token) for writer, token in zip(writers, drawn, strict=True)]
        advance()
    return tokens
