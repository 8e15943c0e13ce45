"""quip-torch generate"""

import argparse
import time
from typing import Any

import torch
from transformers import GenerationConfig, StoppingCriteriaList, TextStreamer

from quip_torch.cli.models import Source
from quip_torch.cli.terminal import printable, tell
from quip_torch.generation import compile_generation
from quip_torch.generation.stopping import StopStrings
from quip_torch.language.language_model import LanguageModel, Tokenizer, context_length

# Of a folder's settings for generation, these apply, and its stop strings. The others choose a way
# to search or a form of output, where the command always streams one sequence.
ENDINGS = ("bos_token_id", "eos_token_id", "pad_token_id")
SAMPLING = (
    *("top_p", "top_h", "min_p", "typical_p", "epsilon_cutoff", "eta_cutoff", "guidance_scale"),
    *("repetition_penalty", "encoder_repetition_penalty", "no_repeat_ngram_size", "sequence_bias"),
    *("bad_words_ids", "suppress_tokens", "begin_suppress_tokens", "remove_invalid_values"),
    *("min_length", "min_new_tokens", "exponential_decay_length_penalty", "watermarking_config"),
    *("forced_bos_token_id", "forced_eos_token_id"),
)


class Streamer(TextStreamer):
    """Prints the text as it comes."""

    def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
        super().on_finalized_text(printable(text), stream_end)


def run(arguments: argparse.Namespace) -> None:
    source = Source(arguments.model)
    require_utf8("prompt", arguments.prompt)
    if not (prompt := source.tokenizer.encode(arguments.prompt, verbose=False)):
        raise ValueError("the prompt is empty")
    limit = context_length(source.config)
    if limit is not None and len(prompt) + arguments.tokens > limit:
        raise ValueError(
            f"the prompt and --tokens must fit the context of {limit}, "
            f"got {len(prompt)} and {arguments.tokens}"
        )

    model = load(source, arguments)
    torch.manual_seed(arguments.seed)
    streamer = Streamer(source.tokenizer, skip_special_tokens=True)
    options = {"max_new_tokens": arguments.tokens, "streamer": streamer}
    start = time.perf_counter()
    count = write(model, prompt, arguments, source.tokenizer, **options).shape[1] - len(prompt)
    tell(f"{count} tokens, {count / (time.perf_counter() - start):.1f} a second")


def load(source: Source, arguments: argparse.Namespace) -> LanguageModel:
    return speed_up(source.load(arguments.dtype, arguments.device), arguments)


def speed_up(model: LanguageModel, arguments: argparse.Namespace) -> LanguageModel:
    if arguments.compile is not False:
        compile_generation(model, cached_only=not arguments.compile)
    return model


def require_utf8(name: str, text: str) -> None:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise ValueError(f"the {name} is not UTF-8, from character {error.start + 1}") from error


def write(
    model: LanguageModel,
    prompt: list[int],
    arguments: argparse.Namespace,
    tokenizer: Tokenizer,
    **options: Any,
) -> Any:
    """What `generate` returns with `options`, for sampling as the command line says."""
    names: tuple[str, ...] = ENDINGS
    if arguments.temperature > 0:  # A repetition penalty, say, would change the likeliest token.
        names += SAMPLING
        options |= {"temperature": arguments.temperature, "top_k": arguments.top_k}
    folders = model.generation_config
    if folders.stop_strings:
        stop = StopStrings(tokenizer, folders.stop_strings, len(prompt))
        options["stopping_criteria"] = StoppingCriteriaList([stop])
    tokens = torch.tensor([prompt], device=model.device)
    # generate would fill in whatever a config passed to it leaves unset.
    kept = {name: getattr(folders, name, None) for name in names}
    model.generation_config = GenerationConfig(**kept)  # type: ignore[no-untyped-call]
    try:
        return model.generate(
            tokens,
            attention_mask=torch.ones_like(tokens),
            do_sample=arguments.temperature > 0,
            **options,
        )
    finally:
        model.generation_config = folders
