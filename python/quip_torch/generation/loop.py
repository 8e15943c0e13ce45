"""Runs the compiled step inside `generate`.

transformers still prepares the arguments, and makes the logits processors and stopping criteria.
Only its loop over the tokens is replaced, with the forward passes in it.
"""

import operator
import threading
import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from transformers import GenerationMixin
from transformers.generation.utils import GenerateDecoderOnlyOutput

from quip_torch.base.wrapping import around
from quip_torch.generation import graph, step
from quip_torch.generation.checks import (
    STEP_ARGUMENTS,
    Unsupported,
    given,
    is_plain,
    later_inputs,
    states_of,
)
from quip_torch.generation.choice import Chooser
from quip_torch.generation.fingerprint import fingerprint
from quip_torch.language.language_model import LanguageModel
from quip_torch.library import ops

Step = step.Step | graph.Step


class _Compiled:
    """A model's step, which is traced again whenever the model has changed."""

    def __init__(self, cached_only: bool) -> None:
        self.cached_only = cached_only
        self._lock = threading.Lock()
        self._fingerprint: list[Any] = []
        self._step: Step | None = None

    def step_of(self, model: LanguageModel) -> Step | None:
        with self._lock:
            if fingerprint(model) != self._fingerprint:
                self._step, self._fingerprint = None, []
                try:
                    load = graph.load if graph.serves(model.device) else step.load
                    self._step = load(model, self.cached_only)
                except Unsupported as reason:
                    self.tell(f"the model runs in eager mode, because {reason}")
                self._fingerprint = fingerprint(model)
            return self._step

    def tell(self, note: str) -> None:
        if not self.cached_only:
            warnings.warn(f"quip: {note}", stacklevel=1)


# Not in the model, so that it pickles and copies as before. A copy runs in eager mode.
_compiled: WeakKeyDictionary[nn.Module, _Compiled] = WeakKeyDictionary()


def attach(model: LanguageModel, cached_only: bool) -> None:
    compiled = _Compiled(cached_only)
    compiled.step_of(model)
    _compiled[model] = compiled
    ops._release_thread_team()


@around(GenerationMixin, "_sample")
def _sample(
    original: Callable[..., Any],
    model: LanguageModel,
    input_ids: Tensor,
    *positional: Any,
    **keywords: Any,
) -> Any:
    if not positional and (compiled := _compiled.get(model)) and (own := compiled.step_of(model)):
        generation = _Generation(model, own, input_ids, **keywords)
        if (obstacle := generation.obstacle()) is None:
            output = generation.run()
            ops._release_thread_team()
            return output
        compiled.tell(f"this call of generate runs in eager mode, because {obstacle}")
    return original(model, input_ids, *positional, **keywords)


class _Generation:
    """One call of greedy search or sampling, with the arguments of GenerationMixin._sample."""

    def __init__(
        self,
        model: LanguageModel,
        own: Step,
        input_ids: Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: Any,
        synced_gpus: bool = False,
        streamer: Any = None,
        tokenizer: Any = None,  # The stopping criteria have it already.
        **model_arguments: Any,
    ) -> None:
        self.model, self.step, self.tokens = model, own, input_ids
        self.choose = Chooser(logits_processor, generation_config.do_sample, input_ids.device)
        self.is_done, self.config = stopping_criteria, generation_config
        self.is_synced, self.streamer, self.arguments = synced_gpus, streamer, model_arguments
        self.cache: Any = model_arguments.get("cache")
        is_callers = getattr(self.cache, "_is_user_defined", False)
        self.keeps_cache = bool(is_callers or generation_config.return_dict_in_generate)

    def obstacle(self) -> str | None:
        config = self.config
        if self.is_synced or not (len(self.tokens) == 1 or self.step.packs_texts(self.model)):
            return "it has several sequences"
        if config.output_attentions or config.output_hidden_states:
            return "it asks for attentions or hidden states"
        if torch.is_autocast_enabled(self.model.device.type):
            return "autocast is on"
        if not (self.arguments["use_cache"] and is_plain(self.cache)) or any(
            layer.is_sliding and layer.sliding_window != window
            for layer, window in zip(self.cache.layers, self.step.windows, strict=False)
        ):
            return "it does not use the model's dynamic cache"
        for name in later_inputs(self.model, self.tokens, **self.arguments):
            if name not in STEP_ARGUMENTS:
                return f"it passes {name}"
        mask = self.arguments.get("attention_mask")
        if mask is not None and not self.step.reads_prompts:
            return "its prompt is padded"
        if mask is not None and not (
            mask.dim() == 2 and mask[:, -1].all() and (mask[:, :-1] <= mask[:, 1:]).all()
        ):
            return "its prompt is padded elsewhere than on the left"
        if (positions := self.arguments.get("position_ids")) is not None:
            seen = torch.ones_like(positions[:1]) if mask is None else mask != 0
            is_alike = positions.dim() == 2 and positions.shape[1] == seen.shape[1]
            if not is_alike or ((positions + 1 - seen.cumsum(1)) * seen).any():
                return "it has positions of its own"
        elif mask is not None:
            return "its prompt is padded"  # The model counts the padding's positions, or may.
        return None

    def run(self) -> Any:
        mask, count = self.arguments.get("attention_mask"), len(self.tokens)
        unpadded = None if mask is None else mask.count_nonzero(1).tolist()
        is_tokens_alone = given(self.arguments).keys() <= STEP_ARGUMENTS - {"inputs_embeds"}
        if self.step.reads_prompts and is_tokens_alone and self.cache.get_seq_length() == 0:
            with self.step.start(self.model, (), [0] * count, self.keeps_cache) as texts:
                logits = texts.append(self.tokens, unpadded)
                return self._write(texts, logits, unread=self.tokens.shape[1])
        is_first = not self.config.is_assistant
        logits = self.model._prefill(self.tokens, self.config, self.arguments, is_first).logits
        logits = logits[:, -1].to(self.tokens.device, torch.float32, copy=True)
        lengths = unpadded or [self.cache.get_seq_length()] * count
        with self.step.start(self.model, states_of(self.cache), lengths, self.keeps_cache) as texts:
            return self._write(texts, logits, unread=0)

    def _write(self, texts: step.Texts | graph.Text, logits: Tensor, unread: int) -> Any:
        """Goes on from the prompts' logits. The model's cache lacks `unread` of their positions."""
        config, tokens = self.config, self.tokens
        as_dict = config.return_dict_in_generate
        all_scores = () if as_dict and config.output_scores else None
        all_logits = () if as_dict and config.output_logits else None
        # As in transformers, a text that has ended gets padding if there is an end token.
        pads = any(hasattr(criterion, "eos_token_id") for criterion in self.is_done)
        ended = [False] * len(tokens)
        while True:
            token, scores = self.choose(tokens, logits, scored=all_scores is not None)
            all_scores, all_logits = _extended(all_scores, scores), _extended(all_logits, logits)
            if pads and any(ended):
                token[ended] = config._pad_token_tensor
            tokens = torch.cat([tokens, token], dim=1)
            on_host, is_done = texts.fetch(token, self.is_done(tokens, all_scores))
            if self.streamer is not None:
                self.streamer.put(on_host[:, 0])
            ended = list(map(operator.or_, ended, is_done.tolist()))
            if all(ended):
                break
            if pads and any(ended) and not self.keeps_cache:  # Nothing reads those texts' logits.
                live = [not own for own in ended]
                logits[live] = texts.append(token, list(map(int, live)))
            else:
                logits = texts.append(token)

        if self.keeps_cache:
            self._hand_back(
                texts.recorded_states(), unread + tokens.shape[1] - self.tokens.shape[1] - 1
            )
        if self.streamer is not None:
            self.streamer.end()
        if not as_dict:
            return tokens
        parts: Any = {"scores": all_scores, "logits": all_logits, "cache": self.cache}
        return GenerateDecoderOnlyOutput(**parts | {"sequences": tokens})

    def _hand_back(self, states: list[Tensor], length: int) -> None:
        padding = 0, 0, length - states[0].shape[2], 0  # Where even the longest prompt had some.
        states = [nn.functional.pad(part.to(self.model.dtype), padding) for part in states]
        for layer, (keys, values) in enumerate(zip(states[::2], states[1::2], strict=True)):
            self.cache.update(keys, values, layer)


def _extended(kept: Any, tensor: Tensor | None) -> Any:
    return None if kept is None else (*kept, tensor)
