"""What evaluation and sampling need to know about a causal language model of transformers."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from quip_torch.language.text import Encode

DEFAULT_LENGTH = 2048  # The paper's.
ROTARY_LENGTH = 1024
ROUNDING_NOISE = 0.05  # The most by which two rows of a batch may differ for the same tokens.

# transformers' classes are not named, because it is optional and slow to import.
LanguageModel = Any
Tokenizer = Any


def encoder(tokenizer: Tokenizer) -> Encode:
    """Encodes text of any length, and adds no special token."""
    return partial(tokenizer.encode, add_special_tokens=False, verbose=False)


def encode_continuation(tokenizer: Tokenizer, text: str) -> list[int]:
    """Its tokens in the middle of a text. At the start, some tokenizers would add a space."""
    encode = encoder(tokenizer)
    for before in ("a", "\n"):  # The text may join the first into one token.
        anchor, both = encode(before), encode(before + text)
        if both[: len(anchor)] == anchor:
            return both[len(anchor) :]
    return encode(text)


def start_tokens(tokenizer: Tokenizer) -> list[int]:
    """The token that the tokenizer puts before every text, if there is one."""
    first: list[int] = tokenizer.encode("a")[:1]
    return first if first == [tokenizer.bos_token_id] != encoder(tokenizer)("a")[:1] else []


def experts_per_token(config: Any) -> int:
    """How many experts of a layer a token passes through, or 0 unless the model is a mixture."""
    text = config.get_text_config()
    text = getattr(text, "ffn_config", text)
    names = ("num_experts_per_tok", "top_k_experts", "moe_topk", "moe_top_k", "moe_k")
    return next((count for name in names if type(count := getattr(text, name, None)) is int), 0)


def context_length(config: Any) -> int | None:
    """The most tokens that the model reads at once, if its configuration sets a limit."""
    return getattr(config.get_text_config(), "max_position_embeddings", None)


def default_length(config: Any) -> int:
    """Tokens per sequence, unless the user chooses."""
    return min(context_length(config) or DEFAULT_LENGTH, DEFAULT_LENGTH)


def calibration_length(config: Any) -> int:
    """The same for calibration. A model that learns each position must be shown them all, but one
    with rotary positions gains more from the time and memory that shorter sequences save."""
    is_rotary = getattr(config.get_text_config(), "rope_parameters", None) is not None
    return min(default_length(config), ROTARY_LENGTH) if is_rotary else default_length(config)


def as_batches(tokens: Tensor, model: LanguageModel) -> list[dict[str, Any]]:
    """One batch for each row of `tokens`, which bounds the logits held at once."""
    return [{"input_ids": row[None].to(model.device), "use_cache": False} for row in tokens]


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """No dropout and no gradients. Every module gets its mode back."""
    training = [module for module in model.modules() if module.training]
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module in training:
            module.training = True


def logits_at(model: LanguageModel, tokens: Tensor, scored: Tensor) -> Tensor:
    """Logits (scored positions, vocabulary), for a mask `scored` of the shape of `tokens`.

    The head, half of a small model's work, sees only those positions. A hook picks them, so that
    whatever the model does to its head's output, such as capping it, still happens.
    """

    def pick(_: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
        return inputs[0][scored.to(inputs[0].device)][None]

    with model.get_output_embeddings().register_forward_pre_hook(pick), evaluating(model):
        logits: Tensor = model(tokens.to(model.device), use_cache=False).logits
    return logits[0]


def require_causal(model: LanguageModel) -> None:
    """A model that sees the token to predict has no perplexity, whatever its class is called."""
    tokens = torch.tensor([[1, 2, 3, 4], [1, 5, 6, 7]])
    first, other = logits_at(model, tokens, tokens == 1).float().nan_to_num(0, 0, 0)
    if (first - other).norm() > ROUNDING_NOISE * (first - first.mean()).norm():
        raise ValueError(
            f"quip: the model must be causal, got a {type(model).__name__} whose first output "
            "depends on later tokens, as under bidirectional attention"
        )


def log_probabilities(logits: Tensor) -> Iterator[Tensor]:
    """The float32 log-softmax of a few rows at a time, which then stay in the CPU's cache."""
    return (rows.log_softmax(-1, dtype=torch.float32) for rows in torch.split(logits, 16))


def divergences(logits: Tensor, dense_logits: Tensor) -> Tensor:
    """KL(dense || model) at each position, in nats."""
    pairs = zip(log_probabilities(dense_logits), log_probabilities(logits), strict=True)
    # A token that the dense model rules out adds nothing, not 0 times infinity.
    return torch.cat([(p.exp() * (p - q)).masked_fill_(p.isneginf(), 0).sum(1) for p, q in pairs])


def token_losses(logits: Tensor, targets: Tensor) -> Tensor:
    """The negative log-probability of each target, in float64 on the CPU."""
    targets = targets.to(logits.device)
    losses, done = [], 0
    for rows in log_probabilities(logits):
        losses.append(-rows.gather(1, targets[done : done + len(rows), None])[:, 0])
        done += len(rows)
    return torch.cat(losses).cpu().double()
