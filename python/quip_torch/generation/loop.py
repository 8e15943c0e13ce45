"""Runs the compiled step inside `generate`.

transformers still prepares the arguments, and makes the logits processors and stopping criteria.
Only its loop over the tokens is replaced, with the forward passes in it.
"""

import operator
from collections.abc import Callable, Generator
from contextvars import ContextVar
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from transformers import GenerationMixin
from transformers.generation.utils import GenerateDecoderOnlyOutput

from quip_torch.base.wrapping import around
from quip_torch.generation import beams, graph, step
from quip_torch.generation.call import Call, Step
from quip_torch.generation.choice import Chooser
from quip_torch.generation.compiled import Compiled
from quip_torch.language.language_model import LanguageModel
from quip_torch.library import ops

# It yields texts with their next tokens, is sent the logits after those, and returns the output.
Writing = Generator[tuple[Any, Tensor], Any, Any]

# Not in the model, so that it pickles and copies as before. A copy runs in eager mode.
_compiled: WeakKeyDictionary[nn.Module, Compiled[Step]] = WeakKeyDictionary()
_is_deferred = ContextVar("is_deferred", default=False)


def attach(model: LanguageModel, cached_only: bool) -> None:
    compiled = Compiled(partial(_load, cached_only=cached_only), is_quiet=cached_only)
    compiled.step_of(model)
    _compiled[model] = compiled
    ops._release_thread_team()


def _load(model: LanguageModel, cached_only: bool) -> Step:
    return (graph.load if graph.serves(model.device) else step.load)(model, cached_only)


def deferred(model: LanguageModel, **options: Any) -> Any:
    """`generate`, but a Call that can share its steps with others is returned before it runs.

    It is for a server, whose model does not change, and so is not checked for that.
    """
    before = _is_deferred.set(True)
    try:
        return model.generate(**options)
    finally:
        _is_deferred.reset(before)


def _call_of(model: LanguageModel, tokens: Tensor, keywords: dict[str, Any]) -> Call | None:
    if (compiled := _compiled.get(model)) is None:
        return None
    if (own := compiled.step if _is_deferred.get() else compiled.step_of(model)) is None:
        return None
    call = Call(model, own, tokens, **keywords)
    if (obstacle := call.obstacle()) is None:
        return call
    compiled.tell(f"this call of generate runs in eager mode, because {obstacle}")
    return None


@around(GenerationMixin, "_beam_search")
def _beam_search(
    original: Callable[..., Any], model: Any, input_ids: Tensor, *positional: Any, **keywords: Any
) -> Any:
    if positional or not (call := _call_of(model, input_ids, keywords)):
        return original(model, input_ids, *positional, **keywords)
    output = beams.search(original, call, keywords)
    ops._release_thread_team()
    return output


@around(GenerationMixin, "_sample")
def _sample(
    original: Callable[..., Any], model: Any, input_ids: Tensor, *positional: Any, **keywords: Any
) -> Any:
    if positional or not (call := _call_of(model, input_ids, keywords)):
        return original(model, input_ids, *positional, **keywords)
    if _is_deferred.get() and call.step.packs_texts(model):
        return call
    writing, logits = write(call), None
    try:
        while True:
            texts, tokens = writing.send(logits)
            logits = texts.append(tokens)
    except StopIteration as end:
        ops._release_thread_team()
        return end.value


def write(call: Call, generator: torch.Generator | None = None) -> Writing:
    """Greedy search or sampling."""
    config, tokens, streamer = call.config, call.tokens, call.streamer
    choose = Chooser(call.processors, config.do_sample, tokens.device, generator)
    as_dict = config.return_dict_in_generate
    all_scores = () if as_dict and config.output_scores else None
    all_logits = () if as_dict and config.output_logits else None
    # As in transformers, a text that has ended gets padding if there is an end token.
    pads = any(hasattr(criterion, "eos_token_id") for criterion in call.is_done)
    ended = [False] * len(tokens)
    with call.prompts_read() as (texts, logits):
        while True:
            token, scores = choose(tokens, logits, scored=all_scores is not None)
            all_scores, all_logits = _extended(all_scores, scores), _extended(all_logits, logits)
            if pads and any(ended):
                token[ended] = config._pad_token_tensor
            tokens = torch.cat([tokens, token], dim=1)
            on_host, is_done = texts.fetch(token, call.is_done(tokens, all_scores))
            if streamer is not None:
                streamer.put(on_host[:, 0])
            ended = list(map(operator.or_, ended, is_done.tolist()))
            if all(ended):
                break
            if pads and any(ended) and not call.keeps_cache:  # Nothing reads those texts' logits.
                live = [not own for own in ended]
                logits[live] = texts.append(token, list(map(int, live)))
            else:
                logits = yield texts, token
        call.hand_back(texts, tokens.shape[1] - call.tokens.shape[1] - 1)
    if streamer is not None:
        streamer.end()
    if not as_dict:
        return tokens
    parts: Any = {"scores": all_scores, "logits": all_logits, "cache": call.cache}
    return GenerateDecoderOnlyOutput(**parts | {"sequences": tokens})


def _extended(kept: Any, tensor: Tensor | None) -> Any:
    return None if kept is None else (*kept, tensor)
