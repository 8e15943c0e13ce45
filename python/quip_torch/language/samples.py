"""Calibration batches that a language model writes itself, so that it needs no data set."""

import math
import warnings
from random import Random
from typing import Any

from quip_torch.base.precision import in_a_fast_type
from quip_torch.language import sampling
from quip_torch.language.chat_template import has_template
from quip_torch.language.conversations import Conversations
from quip_torch.language.language_model import (
    LanguageModel,
    Tokenizer,
    as_batches,
    calibration_length,
    context_length,
    evaluating,
    start_tokens,
)

SEQUENCES = 24
# Limits on the samples that are written together.
CACHE_BYTES = 3 * 10**9
MAX_GROUP = 256


def sample_batches(
    model: LanguageModel,
    tokenizer: Tokenizer,
    *,
    sequences: int = SEQUENCES,
    length: int | None = None,
    conversations: float = 0.6,
    sample_length: int = 256,
    seed: int = 0,
) -> list[dict[str, Any]]:
    """Batches for `quantize`: those that `quip-torch quantize` makes when it is given no text.

    Args:
        model: A causal language model of transformers. It is left as it was.
        tokenizer: The model's tokenizer.
        sequences: How many batches to make. Each holds one sequence.
        length: Tokens per sequence. By default it is the model's context, up to 1024 if its
            positions are rotary, and otherwise up to 2048.
        conversations: The share of the samples that are conversations, if the tokenizer has a chat
            template. The others are plain text.
        sample_length: A sequence is packed from samples of up to this many tokens. Many short
            samples are quicker to write than a few long ones, and more varied.
        seed: Of all the random choices. torch's own generator is not used.
    """
    if not hasattr(model, "generation_config") or model.config.is_encoder_decoder:
        raise TypeError(
            "quip: model must be a causal language model of transformers, "
            f"got a {type(model).__name__}"
        )
    if not hasattr(tokenizer, "all_special_ids"):
        raise TypeError(
            f"quip: tokenizer must be a tokenizer of transformers, got a {type(tokenizer).__name__}"
        )
    length = calibration_length(model.config) if length is None else length
    _check_whole("sequences", sequences, 1)
    _check_whole("length", length, 2, context_length(model.config))
    _check_whole("sample_length", sample_length, 2)
    _check_whole("seed", seed, 0, 2**63 - 1)
    if not (isinstance(conversations, int | float) and 0 <= conversations <= 1):
        raise ValueError(f"quip: conversations must be a share from 0 to 1, got {conversations!r}")

    chat = _conversations(model, tokenizer, length) if conversations else None
    if chat:  # A long system prompt must not crowd out the turns.
        sample_length = max(sample_length, 4 * chat.opening_length)
    per_sequence = math.ceil(length / sample_length)
    count, sample_length = sequences * per_sequence, math.ceil(length / per_sequence)
    writers = {}
    if chat:
        random = Random(seed)
        for row in random.sample(range(count), round(conversations * count)):
            writers[row] = chat.writer(Random(random.random()))

    from quip_torch.language.stepping import CachedStep

    with in_a_fast_type(model), evaluating(model):
        samples = sampling.sample(
            lambda _: CachedStep(model, sample_length),
            (count, sample_length),
            vocabulary_size=min(len(tokenizer), model.config.get_text_config().vocab_size),
            group_size=_group_size(model, sample_length),
            seed=seed,
            start=start_tokens(tokenizer),
            writers=writers,
        )
    return as_batches(samples.view(sequences, -1)[:, :length], model)


def _check_whole(name: str, value: object, least: int, most: int | None = None) -> None:
    if type(value) is not int or not least <= value <= (most or value):
        span = f"from {least} to {most}" if most else f"of at least {least}"
        raise ValueError(f"quip: {name} must be a whole number {span}, got {value!r}")


def _conversations(model: LanguageModel, tokenizer: Tokenizer, length: int) -> Conversations | None:
    if not has_template(tokenizer):
        return None
    try:
        chat = Conversations(model, tokenizer)
        if 2 * chat.opening_length <= length:
            return chat
        reason = f"the chat template's opening takes {chat.opening_length} of {length} tokens"
    except ValueError as error:
        reason = str(error)
    warnings.warn(f"quip: sampling plain text only, because {reason}", stacklevel=3)
    return None


def _group_size(model: LanguageModel, length: int) -> int:
    config = model.config.get_text_config()
    width = 0
    for layer in config.per_layer_config:  # The number of heads may differ between layers.
        key_heads = getattr(layer, "num_key_value_heads", None)
        share = key_heads / layer.num_attention_heads if isinstance(key_heads, int) else 1
        width += int(layer.hidden_size * share)
    sample_bytes: int = 2 * width * model.dtype.itemsize * length
    return max(1, min(MAX_GROUP, CACHE_BYTES // sample_bytes))
