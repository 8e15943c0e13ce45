"""Perplexity, and distance from a dense model, on windows of a text.

Every token but a window's first is predicted. Standard errors take each window as one sample.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from quip_torch.language.evaluation.estimate import Estimate
from quip_torch.language.language_model import (
    LanguageModel,
    divergences,
    logits_at,
    require_causal,
    token_losses,
)


class Comparison(NamedTuple):
    perplexity: Estimate
    dense_perplexity: Estimate
    perplexity_ratio: Estimate  # Paired by window, so far more certain than either perplexity.
    divergence: Estimate  # KL(dense || model), in nats a token.
    agreement: Estimate  # The share of positions with the same likeliest token.


def window_losses(model: LanguageModel, windows: Tensor) -> Tensor:
    """The mean token loss, in nats, of each of the windows (count, length)."""
    require_causal(model)
    return torch.stack([_loss(_logits(model, window), window) for window in _each(windows)])


def perplexity(model: LanguageModel, windows: Tensor) -> Estimate:
    """The exponential of the mean token loss."""
    return Estimate.mean(window_losses(model, windows)).exp()


def compare(model: LanguageModel, dense: LanguageModel, windows: Tensor) -> Comparison:
    """Both perplexities and the models' distance, from one pass of each."""
    require_causal(model)
    require_causal(dense)
    rows = [_compare_window(model, dense, window) for window in _each(windows)]
    loss, dense_loss, divergence, agreement = torch.tensor(rows, dtype=torch.float64).t()
    return Comparison(
        perplexity=Estimate.mean(loss).exp(),
        dense_perplexity=Estimate.mean(dense_loss).exp(),
        perplexity_ratio=Estimate.mean(loss - dense_loss).exp(),
        divergence=Estimate.mean(divergence),
        agreement=Estimate.mean(agreement),
    )


def _compare_window(model: LanguageModel, dense: LanguageModel, window: Tensor) -> list[float]:
    actual = _logits(model, window)
    expected = _logits(dense, window).to(actual.device)
    if actual.shape != expected.shape:
        raise ValueError(
            f"the two models must share a vocabulary, got {actual.shape[1]} tokens "
            f"and the dense model's {expected.shape[1]}"
        )
    divergence = divergences(actual, expected).mean()
    agreement = actual.argmax(1).eq(expected.argmax(1)).float().mean()
    means = (_loss(actual, window), _loss(expected, window), divergence, agreement)
    return [mean.item() for mean in means]


def _each(windows: Tensor) -> Iterable[Tensor]:
    if windows.dim() != 2 or len(windows) < 1 or windows.shape[1] < 2:
        raise ValueError(
            "windows must have the shape (count, length), at least (1, 2), "
            f"got {tuple(windows.shape)}"
        )
    return tqdm(windows, desc="perplexity", unit="window", leave=False, disable=None)


def _logits(model: LanguageModel, window: Tensor) -> Tensor:
    inputs = window[None, :-1]
    return logits_at(model, inputs, torch.ones_like(inputs, dtype=torch.bool))


def _loss(logits: Tensor, window: Tensor) -> Tensor:
    return token_losses(logits, window[1:]).mean()
