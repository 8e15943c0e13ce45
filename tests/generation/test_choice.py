"""The choice of a token, against transformers' own processors."""

import math
import random

import pytest
import torch
from quip_torch.generation.choice import Chooser
from quip_torch.library import ops
from transformers.generation import logits_process as stock

TOKENS = torch.tensor([[3, 7, 7, 20]])
DRAWS = 1000


def random_processors(pick):
    makers = [
        lambda: stock.RepetitionPenaltyLogitsProcessor(1.3),
        lambda: stock.MinLengthLogitsProcessor(pick([4, 5]), [0, 9, 10**6]),
        lambda: stock.MinNewTokensLengthLogitsProcessor(2, pick([2, 3]), 1),
        lambda: stock.SuppressTokensLogitsProcessor(pick([[], [2, -1]])),
        lambda: stock.TemperatureLogitsWarper(pick([0.01, 0.7, 30.0])),
        lambda: stock.TopKLogitsWarper(pick([1, 5, 59, 60, 10**9])),
        lambda: stock.TopPLogitsWarper(pick([0, 0.3, 0.9, 1]), min_tokens_to_keep=pick([1, 1, 3])),
        lambda: stock.MinPLogitsWarper(pick([0, 0.05, 1])),
        lambda: pick([stock.TypicalLogitsWarper(0.8), stock.TemperatureLogitsWarper(2.0)]),
    ]
    chances = [0.5] * 8 + [0.15]
    chosen = [pick(range(100)) < 100 * chance for chance in chances]
    return [make() for make, is_chosen in zip(makers, chosen, strict=True) if is_chosen]


@pytest.mark.parametrize("seed", range(60))
def test_even_draws_give_transformers_distribution(seed, monkeypatch):
    processors = random_processors(random.Random(seed).choice)
    logits = torch.randn(1, 60, generator=torch.Generator().manual_seed(seed)) * (1 + seed % 4)
    logits[0, :3] = logits.max() - torch.tensor([0.1, 0.2, 0.3])  # Those that may be banned.
    expected = stock.LogitsProcessorList(processors)(TOKENS, logits)
    choose = Chooser(processors, samples=True, device=logits.device)
    assert torch.equal(choose(TOKENS, logits, scored=True)[1], expected)

    draws = iter((torch.arange(DRAWS, dtype=torch.float64) + 0.5) / DRAWS)
    monkeypatch.setattr(torch, "rand", lambda *_, **__: next(draws)[None])
    tokens = torch.cat([choose(TOKENS, logits, scored=False)[0][0] for _ in range(DRAWS)])
    assert expected[0, tokens].isfinite().all()
    shares = tokens.bincount(minlength=60) / DRAWS
    assert (shares - expected.double().softmax(-1)).abs().max() < 1.01 / DRAWS


def test_a_token_never_has_a_score_that_rules_it_out():
    choose = Chooser([stock.TopPLogitsWarper(0.5)], samples=True, device=TOKENS.device)
    tokens, scores = choose(TOKENS.expand(200, -1), torch.zeros(200, 60), scored=True)
    assert scores.isinf().any() and scores.gather(1, tokens).isfinite().all()


def test_tokens_that_tie_with_the_last_of_the_top_stay():
    scores = torch.tensor([1.0, 0, 1, 1])
    assert [ops._sample(scores, draw, top_k=2) for draw in (0.1, 0.5, 0.9)] == [0, 2, 3]


@pytest.mark.parametrize("top_k", [0, 3])
@pytest.mark.parametrize("temperature", [1e-300, 1.0])
def test_no_draw_reaches_a_token_that_is_ruled_out(top_k, temperature):
    scores = torch.tensor([-math.inf, 5, -math.inf, -math.inf])
    assert {ops._sample(scores, draw, temperature, top_k) for draw in (0, 1)} == {1}


@pytest.mark.parametrize("scores", [[0, math.nan], [0, math.inf], [-math.inf] * 2])
def test_scores_that_give_no_distribution_are_refused(scores):
    with pytest.raises(ValueError, match="the largest score must be finite, got -?(nan|inf)"):
        ops._sample(torch.tensor(scores), 0.5)
