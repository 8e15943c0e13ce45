"""One call of `generate`: whether a step can serve it, its prompts, and the cache it leaves."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from quip_torch.generation import caches, graph, step
from quip_torch.generation.checks import STEP_ARGUMENTS, given, later_inputs
from quip_torch.language.language_model import LanguageModel

Step = step.Step | graph.Step
Texts = step.Texts | graph.Text


class Call:
    """It takes the arguments of a search of GenerationMixin."""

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
        self.processors, self.is_done = logits_processor, stopping_criteria
        self.config, self.is_synced, self.streamer = generation_config, synced_gpus, streamer
        self.arguments = model_arguments
        self._mask: Tensor | None = model_arguments.get("attention_mask")
        self._positions: Tensor | None = model_arguments.get("position_ids")
        self.cache: Any = model_arguments.get("cache")
        is_callers = getattr(self.cache, "_is_user_defined", False)
        self.keeps_cache = bool(is_callers or generation_config.return_dict_in_generate)
        self._unread = 0  # The prompts' positions that the model's cache lacks.

    def obstacle(self) -> str | None:
        config = self.config
        if self.is_synced or not (len(self.tokens) == 1 or self.step.packs_texts(self.model)):
            return "it has several sequences"
        if config.output_attentions or config.output_hidden_states:
            return "it asks for attentions or hidden states"
        if torch.is_autocast_enabled(self.model.device.type):
            return "autocast is on"
        if not (self.arguments["use_cache"] and caches.is_plain(self.cache)) or any(
            layer.is_sliding and layer.sliding_window != window
            for layer, window in zip(
                caches.attending(self.cache).values(), self.step.windows, strict=False
            )
        ):
            return "it does not use the model's dynamic cache"
        for name in later_inputs(self.model, self.tokens, **self.arguments):
            if name not in STEP_ARGUMENTS | {"mm_token_type_ids"}:  # Each new token's is "text".
                return f"it passes {name}"
        return self._obstacle_in_positions()

    def _obstacle_in_positions(self) -> str | None:
        mask, positions = self._mask, self._positions
        # Without positions, the model counts those of the padding, or may.
        if mask is not None and (positions is None or not self.step.packs_texts(self.model)):
            return "its prompt is padded"
        if mask is not None and not (
            mask.dim() == 2 and mask[:, -1].all() and (mask[:, :-1] <= mask[:, 1:]).all()
        ):
            return "its prompt is padded elsewhere than on the left"
        ahead = self._next_positions()
        if not self._counts_plainly() and not (ahead and self.step.packs_texts(self.model)):
            return "it has positions of its own"
        length = self.tokens.shape[1]
        if max(ahead or [length]) + self.config.max_length - length > self.step.most_positions:
            return f"it may pass {self.step.most_positions} tokens, where its rotations change"
        return None

    def _counts_plainly(self) -> bool:
        """Whether each text's positions are 0, 1, 2 and so on."""
        if (positions := self._positions) is None:
            return True
        seen = positions.new_ones(1, positions.shape[-1]) if self._mask is None else self._mask != 0
        is_alike = positions.shape[-1] == seen.shape[1]
        return is_alike and not ((positions + 1 - seen.cumsum(1)) * seen).any()

    def _next_positions(self) -> list[int]:
        """Empty if none are given, or if an image's three axes do not go on from one place."""
        if self._positions is None:
            return []
        last = self._positions[..., -1]
        last = (last[-3:] if last.dim() == 2 else last[None]).expand(-1, len(self.tokens))
        return (last[0] + 1).tolist() if (last == last[0]).all() else []

    @contextmanager
    def prompts_read(self) -> Iterator[tuple[Texts, Tensor]]:
        """The texts, and the logits after their prompts."""
        model, tokens, mask = self.model, self.tokens, self._mask
        is_tokens_alone = given(self.arguments).keys() <= STEP_ARGUMENTS - {"inputs_embeds"}
        if (
            isinstance(self.step, step.Step)
            and self.step.reads_prompts
            and is_tokens_alone
            and self.cache.get_seq_length() == 0
            and self._counts_plainly()
        ):
            self._unread = tokens.shape[1]
            counts = (torch.ones_like(tokens) if mask is None else mask).count_nonzero(1)
            # Beams, and several answers to one prompt, read it once.
            rows, places = torch.unique_consecutive(
                torch.column_stack([counts, tokens]), return_inverse=True, dim=0
            )
            with self.step.start(model, (), [0] * len(rows)) as texts:
                logits = texts.append(rows[:, 1:], rows[:, 0].tolist())
                texts.select(places.tolist())
                yield texts, logits if len(rows) == len(tokens) else logits[places]
            return
        is_first = not self.config.is_assistant
        logits = model._prefill(tokens, self.config, self.arguments, is_first).logits
        logits = logits[:, -1].to(tokens.device, torch.float32, copy=True)
        whole = [int(self.cache.get_seq_length())] * len(tokens)
        lengths = whole if mask is None else mask.count_nonzero(1).tolist()
        states = caches.states_of(self.cache)
        with self.step.start(model, states, lengths, self._next_positions()) as texts:
            yield texts, logits

    def hand_back(self, texts: Texts, appended: int) -> None:
        """Brings the model's cache up to date, if anyone will see it."""
        if self.keeps_cache:
            count = self._unread + appended
            caches.extend(self.cache, texts.latest_states(count), count, self.model)
