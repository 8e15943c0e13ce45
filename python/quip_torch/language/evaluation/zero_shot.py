"""Zero-shot scores from the likelihood of each choice, as lm-evaluation-harness defines them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch.nn.utils.rnn import pad_sequence
from tqdm import tqdm

from quip_torch.language.evaluation.estimate import Estimate
from quip_torch.language.evaluation.tasks import Question
from quip_torch.language.language_model import (
    LanguageModel,
    Tokenizer,
    context_length,
    encoder,
    logits_at,
    require_causal,
    start_tokens,
    token_losses,
)

BATCH_TOKENS = 768  # Enough for full speed on a CPU; more only leaves its cache.


class _Request(NamedTuple):
    tokens: list[int]  # The context, then the choice.
    scored: int  # How many of them are the choice's.


class _Outcome(NamedTuple):
    loss: float  # Of the whole choice, in nats.
    greedy: bool  # Whether each of its tokens was the likeliest.


def zero_shot(
    model: LanguageModel, tokenizer: Tokenizer, questions: Sequence[Question]
) -> dict[str, Estimate]:
    """The metrics of one task's questions, by name.

    With several choices, "accuracy" picks the likeliest one, and "normalized_accuracy" the
    likeliest by character. With one, "accuracy" asks that greedy decoding writes it, and
    "perplexity" is by word.
    """
    if not questions:
        raise ValueError("questions must not be empty")
    requests = [*_requests(tokenizer, questions, context_length(model.config))]
    require_causal(model)
    outcomes = _run(model, requests)
    if len(outcomes) == len(questions):
        return {
            "accuracy": Estimate.mean([outcome.greedy for outcome in outcomes]),
            "perplexity": Estimate.mean([outcome.loss for outcome in outcomes]).exp(),
        }

    losses = torch.tensor([outcome.loss for outcome in outcomes], dtype=torch.float64)
    characters = torch.tensor([len(choice) for each in questions for choice in each.choices])

    def accuracy(costs: torch.Tensor) -> Estimate:
        groups = torch.split(costs, [len(question.choices) for question in questions])
        pairs = zip(groups, questions, strict=True)
        return Estimate.mean([int(group.argmin()) == question.answer for group, question in pairs])

    return {"accuracy": accuracy(losses), "normalized_accuracy": accuracy(losses / characters)}


def _requests(
    tokenizer: Tokenizer, questions: Sequence[Question], limit: int | None
) -> Iterator[_Request]:
    encode, start = encoder(tokenizer), start_tokens(tokenizer)
    for number, question in enumerate(questions, start=1):
        context = encode(question.context.rstrip())
        for choice in question.choices:
            # Encoded after its context, as some tokenizers spell the start of a text differently.
            ending = encode(f"{question.context} {choice}")[len(context) :]
            tokens = start + context + ending
            if limit is not None:
                tokens = tokens[-limit - 1 :]  # The last token is predicted but never read.
            if not 0 < len(ending) < len(tokens):
                raise ValueError(
                    f"question {number}: a choice needs a token or more, and room for its context "
                    f"in the model's {limit}, got {len(ending)} tokens"
                )
            yield _Request(tokens, len(ending))


def _run(model: LanguageModel, requests: list[_Request]) -> list[_Outcome]:
    """Runs the requests in batches of like length, the longest first."""
    waiting = sorted(range(len(requests)), key=lambda index: -len(requests[index].tokens))
    outcomes: dict[int, _Outcome] = {}
    with tqdm(total=len(requests), desc="zero-shot", leave=False, disable=None) as bar:
        while waiting:
            size = max(1, BATCH_TOKENS // len(requests[waiting[0]].tokens))
            batch, waiting = waiting[:size], waiting[size:]
            results = _run_batch(model, [requests[index] for index in batch])
            outcomes.update(zip(batch, results, strict=True))
            bar.update(len(batch))
    return [outcomes[index] for index in range(len(requests))]


def _run_batch(model: LanguageModel, batch: list[_Request]) -> list[_Outcome]:
    # Padding on the right needs no attention mask, since no token sees a later one.
    tokens = pad_sequence([torch.tensor(request.tokens) for request in batch], batch_first=True)
    scored = torch.zeros_like(tokens, dtype=torch.bool)
    for row, request in zip(scored, batch, strict=True):
        row[len(request.tokens) - request.scored : len(request.tokens)] = True

    logits, targets = logits_at(model, tokens[:, :-1], scored[:, 1:]), tokens[scored]
    counts = [request.scored for request in batch]
    losses = torch.split(token_losses(logits, targets), counts)
    hits = torch.split(logits.max(1).indices.cpu() == targets, counts)
    pairs = zip(losses, hits, strict=True)
    return [_Outcome(loss.sum().item(), bool(hit.all())) for loss, hit in pairs]
