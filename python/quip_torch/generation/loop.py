"""Runs the compiled step inside `generate`.

transformers still prepares the arguments, and makes the logits processors and stopping criteria.
Only its loop over the tokens is replaced, through the argument `custom_generate`.
"""

import copy
import inspect
import operator
from collections.abc import Callable, Generator
from contextvars import ContextVar
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from transformers import GenerationMixin, StoppingCriteriaList, StopStringCriteria
from transformers.generation.utils import GENERATION_MODES_MAPPING, GenerateDecoderOnlyOutput

from quip_torch.base.wrapping import around
from quip_torch.generation import beams, graph, step
from quip_torch.generation.call import Call, Step
from quip_torch.generation.choice import Chooser
from quip_torch.generation.compiled import Compiled
from quip_torch.generation.stopping import StopStrings
from quip_torch.language.language_model import LanguageModel
from quip_torch.library import ops

# It yields texts with their next tokens, is sent the logits after those, and returns the output.
Writing = Generator[tuple[Any, Tensor], Any, Any]

# Not in the model, so that it pickles and copies as before. A copy runs in eager mode.
_compiled: WeakKeyDictionary[nn.Module, Compiled[Step]] = WeakKeyDictionary()
_is_deferred = ContextVar("is_deferred", default=False)
_SIGNATURE = inspect.signature(GenerationMixin.generate)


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
    compiled = _compiled[model]
    if (own := compiled.step if _is_deferred.get() else compiled.step_of(model)) is None:
        return None
    call = Call(model, own, tokens, **keywords)
    if (obstacle := call.obstacle()) is None:
        return call
    compiled.tell(f"this call of generate runs in eager mode, because {obstacle}")
    return None


@around(GenerationMixin, "generate")
def _generate(original: Callable[..., Any], model: Any, *positional: Any, **keywords: Any) -> Any:
    if model not in _compiled:
        return original(model, *positional, **keywords)
    _, *named = _SIGNATURE.bind(model, *positional, **keywords).arguments.items()
    given = {name: value for name, value in named if name != "kwargs"} | keywords
    return original(model, **given | _steering(model, given))


def _steering(model: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `generate` that make it call `_search`. Empty for a search that has no
    step, such as the user's own or an assisted one."""
    settings = {name: value for name, value in given.items() if name not in _SIGNATURE.parameters}
    # transformers keeps these from a `custom_generate`.
    withheld = model._extract_generation_mode_kwargs(
        None, settings, *map(given.get, ("synced_gpus", "assistant_model", "streamer"))
    )
    config, _ = model._prepare_generation_config(given.get("generation_config"), **settings)
    mode = config.get_generation_mode(given.get("assistant_model"))
    stock = getattr(type(model), GENERATION_MODES_MAPPING[mode], None)
    has_step = stock in (GenerationMixin._sample, GenerationMixin._beam_search)
    if not has_step or given.get("custom_generate") or config.token_healing:
        return {}
    model._validate_generation_mode(mode, config, withheld)

    def search(model: Any, input_ids: Tensor, **model_kwargs: Any) -> Any:
        return _search(stock, model, input_ids, withheld | model_kwargs)

    steering: dict[str, Any] = {"custom_generate": search}
    if config.stop_strings is None or (tokenizer := withheld.get("tokenizer")) is None:
        return steering
    # Ours would wait for a GPU at each token.
    kind: Any = StopStrings if model.device.type == "cpu" else StopStringCriteria
    criteria = [*(given.get("stopping_criteria") or ()), kind(tokenizer, config.stop_strings)]
    if "stop_strings" in given or model.generation_config.stop_strings is not None:
        steering["stop_strings"] = None
    else:  # transformers warns of a setting that is given beside a configuration.
        steering["generation_config"] = copy.copy(given["generation_config"])
        steering["generation_config"].stop_strings = None
    return steering | {"stopping_criteria": StoppingCriteriaList(criteria)}


def _search(stock: Any, model: Any, tokens: Tensor, keywords: dict[str, Any]) -> Any:
    """What transformers' function `stock` would return."""
    if not (call := _call_of(model, tokens, keywords)):
        return stock(model, tokens, **keywords)
    is_beams = stock is GenerationMixin._beam_search
    if not is_beams and _is_deferred.get() and call.step.packs_texts(model):
        return call
    output = beams.search(stock, call, keywords) if is_beams else _run(write(call))
    ops._release_thread_team()
    return output


def _run(writing: Writing) -> Any:
    logits = None
    try:
        while True:
            texts, tokens = writing.send(logits)
            logits = texts.append(tokens)
    except StopIteration as end:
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
