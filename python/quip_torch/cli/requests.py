"""Runs the server's requests, so that those which come together share each step."""

from collections.abc import Generator
from typing import Any

import torch
from torch import Tensor
from transformers.cli.serving.utils import GenerateRunner, logger

from quip_torch.cli import generate
from quip_torch.generation import loop, step
from quip_torch.generation.call import Call
from quip_torch.generation.stopping import StopStrings
from quip_torch.language.language_model import context_length

# A request can pass anything to `generate`, such as code to load, or beams enough to fill memory.
_ALLOWED = {*generate.ENDINGS, *generate.SAMPLING, "do_sample", "temperature", "top_k"}
_ALLOWED |= {"max_new_tokens", "stop_strings"}
_MOST_AT_ONCE = 16  # Each holds a cache. More would gain little speed.


class _Cancelled(Exception):
    pass


class _Streamer:
    """Hands on a request's new tokens, and ends it once its client has gone."""

    def __init__(self, runner: "Runner", request: int, streams: bool) -> None:
        self._runner, self._request, self._streams = runner, request, streams
        self._is_past_prompt = False

    def put(self, tokens: Tensor) -> None:
        if self._request in self._runner.cancelled_request_ids:
            raise _Cancelled
        if self._streams and self._is_past_prompt:
            self._runner.stream(self._request, int(tokens))
        self._is_past_prompt = True

    def end(self) -> None:
        pass


class Runner(GenerateRunner):
    """One thread takes all requests a token at a time. One that cannot share steps, as in eager
    mode or on a GPU, runs whole while the others wait."""

    def __init__(self, *arguments: Any) -> None:
        self._writings: dict[int, loop.Writing] = {}
        self._asked: dict[int, tuple[step.Texts, Tensor]] = {}  # The step that each waits for.
        self._unsent: dict[int, int] = {}
        super().__init__(*arguments)

    def generate(
        self, request_id: int, inputs: dict[str, Any], generation_kwargs: Any, stream: bool
    ) -> None:
        self.unfinished_request_ids.add(request_id)
        self.queue.put((request_id, self._answer(request_id, inputs, generation_kwargs, stream)))

    def submit(self, *_: Any, **__: Any) -> None:
        raise ValueError("a request must be for text, which is all that this model writes")

    def stream(self, request: int, token: int) -> None:
        """The tokens of one step go in one message."""
        self._unsent[request] = token
        if request not in self._asked:
            self._flush()

    def _flush(self, *finished: tuple[int, Any]) -> None:
        if self._unsent or finished:
            self.send_results(list(self._unsent), list(self._unsent.values()), list(finished))
            self._unsent.clear()

    @torch.no_grad()
    def _process_requests(self) -> None:
        while True:
            while not self._asked or (len(self._asked) < _MOST_AT_ONCE and self.queue.qsize()):
                request, self._writings[request] = self.queue.get()
                self._advance(request, None)
            asked = dict(self._asked)
            try:
                outcomes: Any = step.append_together(list(asked.values()))
            except Exception:  # One at a time, so that only the guilty fail.
                outcomes = [_alone(*own) for own in asked.values()]
            for request, outcome in zip(asked, outcomes, strict=True):
                self._advance(request, outcome)
            self._flush()

    def _advance(self, request: int, outcome: Tensor | Exception | None) -> None:
        writing, result = self._writings[request], None
        try:
            is_error = isinstance(outcome, Exception)
            self._asked[request] = (writing.throw if is_error else writing.send)(outcome)  # type: ignore[arg-type]
            return
        except StopIteration as end:
            result = end.value
        except _Cancelled:
            pass
        except ValueError as error:  # The request's fault. Only plain errors reach the client.
            result = ValueError(str(error))
        except Exception as error:
            logger.exception("A request failed")
            result = RuntimeError(f"{type(error).__name__}: {error}")
        del self._writings[request]
        self._asked.pop(request, None)
        with self.lock:
            self.unfinished_request_ids.discard(request)
            self.cancelled_request_ids.discard(request)
        self._flush((request, result))

    def _answer(
        self, request: int, inputs: dict[str, Any], settings: dict[str, Any], streams: bool
    ) -> Generator[Any, Any, list[int] | None]:
        options = {name: value for name, value in settings.items() if value is not None}
        seed, length = options.pop("seed", None), inputs["input_ids"].shape[-1]
        options = _checked(self.model, options, self.processor, length)
        options |= {
            name: value.to(self.model.device) if isinstance(value, Tensor) else value
            for name, value in inputs.items()
        }
        generator = None
        if seed is not None:  # In eager mode it has torch's own generator to itself.
            generator = torch.Generator().set_state(torch.manual_seed(seed).get_state())
        output = loop.deferred(self.model, **options, streamer=_Streamer(self, request, streams))
        if isinstance(output, Call):
            output = yield from loop.write(output, generator)
        return None if streams else output[0, length:].tolist()


def _alone(texts: step.Texts, tokens: Tensor) -> Tensor | Exception:
    try:
        return texts.append(tokens)
    except Exception as error:
        return error


def _checked(model: Any, options: dict[str, Any], tokenizer: Any, length: int) -> dict[str, Any]:
    """A request's settings, for a prompt of that length, as `generate` takes them."""
    for name in sorted(options.keys() - _ALLOWED):
        raise ValueError(f"a request may set only sampling and stopping, got {name!r}")
    if isinstance(biases := options.get("sequence_bias"), dict):  # OpenAI's are whole numbers.
        options["sequence_bias"] = {tokens: float(bias) for tokens, bias in biases.items()}
    if options.get("temperature") != model.generation_config.temperature:
        options.setdefault("do_sample", True)  # Otherwise the request's would have no effect.
    if strings := options.get("stop_strings", model.generation_config.stop_strings):
        options["stopping_criteria"] = [StopStrings(tokenizer, strings, length)]
    if (context := context_length(model.config)) is not None:
        room = context - length
        options["max_new_tokens"] = min(options.get("max_new_tokens", room), room)
    return options | {"stop_strings": None}
