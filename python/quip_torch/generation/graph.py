"""A model's step on CUDA: its forward pass for one token, compiled, and replayed as a CUDA graph.

A graph has fixed sizes, so a text lies in a static cache, and moves to one of twice the length when
that is full. One compilation serves every length.
"""

import gc
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from transformers.cache_utils import Cache, DynamicCache, StaticLayer

from quip_torch.generation import caches, checks
from quip_torch.generation.checks import Unsupported
from quip_torch.generation.siblings import JoinSiblings
from quip_torch.generation.twin import twin_of
from quip_torch.language.language_model import LanguageModel, context_length

_LEAST_CAPACITY = 256  # Tokens. Attention reads a static cache whole.
# While one thread captures, torch lets no other capture, or draw random numbers on the device.
capturing = threading.Lock()


def serves(device: torch.device) -> bool:
    return device.type == "cuda"


def capture(run: Callable[[], Tensor], device: torch.device) -> tuple[Callable[[], None], Tensor]:
    """A function that repeats the work of `run`, and the tensor that then holds the result."""
    with torch.cuda.device(device):
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()  # type: ignore[no-untyped-call]
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            run()  # Compiling, and starting cuBLAS on a stream, cannot be captured.
        collects = gc.isenabled()
        gc.disable()  # Freeing an older graph would spoil the capture.
        try:
            with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
                result = run()
        finally:
            if collects:
                gc.enable()
    return graph.replay, result


def mark_stream(device: torch.device) -> Callable[[], None]:
    """A function that waits for the work queued so far, and for no later work."""
    if device.type != "cuda":
        return lambda: None
    return torch.cuda.current_stream(device).record_event().synchronize  # type: ignore[no-any-return]


class _Layer(StaticLayer):  # type: ignore[no-untyped-call]
    """Takes one token at a time, at a position that all layers share. It also serves for attention
    in a sliding window, which the mask applies: transformers' layer for that counts in Python."""

    def __init__(self, keys: Tensor, values: Tensor, position: Tensor) -> None:
        super().__init__(keys.shape[2])
        self.keys, self.values, self.cumulative_length = keys, values, position
        self.is_initialized = True

    def update(
        self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        keys, values = self._stored()
        position = self.cumulative_length[None]
        return keys.index_copy_(2, position, key_states), values.index_copy_(
            2, position, value_states
        )

    def get_mask_sizes(self, query_length: int) -> tuple[int, int]:
        return self._stored()[0].shape[2], 0

    def _stored(self) -> Any:
        return self.keys, self.values


def _advance(model: LanguageModel, token: Tensor, position: Tensor, cache: Cache) -> Tensor:
    output = model(token, position_ids=position.view(1, 1), cache=cache, use_cache=True)
    logits: Tensor = output.logits[:, -1].float()
    position.add_(1)
    return logits


class _Room:
    """A static cache with keys and values like `states`, and the step's other inputs."""

    replay: Callable[[], None]
    logits: Tensor

    def __init__(self, states: Sequence[Tensor], capacity: int) -> None:
        self.capacity = capacity
        self.states = [part.new_zeros(*part.shape[:2], capacity, part.shape[3]) for part in states]
        for part in self.states:
            torch._dynamo.maybe_mark_dynamic(part, 2)
        self.token = states[0].new_zeros(1, 1, dtype=torch.int64)
        self.position = states[0].new_zeros((), dtype=torch.int64)
        pairs = zip(self.states[::2], self.states[1::2], strict=True)
        self.cache = Cache(layers=[_Layer(keys, values, self.position) for keys, values in pairs])

    def fill(self, states: Sequence[Tensor], length: int) -> None:
        """A sliding layer gives only its last positions."""
        for own, given in zip(self.states, states, strict=True):
            own.zero_()  # A mask would not hide an earlier text's NaN.
            own[:, :, length - given.shape[2] : length] = given
        self.position.fill_(length)


class Text:
    """One text's run of a step. Its `append` waits for the device only to capture a new room."""

    def __init__(
        self, step: "Step", model: LanguageModel, states: Sequence[Tensor], length: int
    ) -> None:
        self._step, self._model = step, model
        self._length = length
        self._context = context_length(model.config) or sys.maxsize
        self._is_ahead = False  # Whether the next token's step is queued already.
        self.room = step.take_room(model, states, length)

    def append(self, token: Tensor, counts: object = None) -> Tensor:
        """From one token, (1, 1), to the logits after it, (1, vocabulary)."""
        if self._length == self.room.capacity:
            full = self.room
            self.room = self._step.take_room(self._model, full.states, self._length)
            self._step.give_back(full)
        if not self._is_ahead:
            self._queue(token)
        self._is_ahead = False
        self._length += 1
        return self.room.logits.to(token.device, copy=True)

    def fetch(self, token: Tensor, is_done: Tensor) -> tuple[Tensor, Tensor]:
        """Brings both to the host. The step for `token` is queued before the wait, so the device
        stays busy while the host decides. The text then ends, or else appends this token."""
        copies = token.to("cpu", non_blocking=True), is_done.to("cpu", non_blocking=True)
        arrival = mark_stream(token.device)
        self._is_ahead = self._length < min(self.room.capacity, self._context)
        if self._is_ahead:
            self._queue(token)
        arrival()
        return copies

    def latest_states(self, count: int) -> list[Tensor]:
        """Each layer's keys and then its values, of so many tokens."""
        first = self._length - count
        return [part[:, :, first : self._length].clone() for part in self.room.states]

    def _queue(self, token: Tensor) -> None:
        self.room.token.copy_(token)
        self.room.replay()


class Step:
    """Holds no reference to its model, which must be free to go."""

    most_positions = sys.maxsize

    def __init__(self, model: LanguageModel) -> None:
        layers = DynamicCache(config=model.config).layers
        self.windows = [getattr(layer, "sliding_window", sys.maxsize) for layer in layers]
        self._tensors = [*model.parameters(), *model.buffers()]  # The graphs have their addresses.
        self._free_rooms: dict[Any, _Room] = {}
        # torch keeps what it compiles with a function's code, and only for a few models.
        own = FunctionType(_advance.__code__.replace(), globals())
        options: Any = {"post_grad_custom_pre_pass": JoinSiblings()}
        self._advance = torch.compile(own, fullgraph=True, dynamic=False, options=options)

    @contextmanager
    def start(
        self,
        model: LanguageModel,
        states: Sequence[Tensor] = (),
        lengths: Sequence[int] = (0,),
        positions: Sequence[int] = (),
    ) -> Iterator[Text]:
        """Goes on from one text of that length. `states` ends in each layer's keys and values."""
        text = Text(self, model, states, lengths[0])
        yield text
        self.give_back(text.room)

    def packs_texts(self, model: LanguageModel) -> bool:
        return False

    def take_room(self, model: LanguageModel, states: Sequence[Tensor], length: int) -> _Room:
        """One that holds `states` and has space for another token. No other text has it."""
        capacity = max(_LEAST_CAPACITY, 1 << length.bit_length())
        room = self._free_rooms.pop(_key_of(capacity, states[0]), None)
        room = room or self._new_room(model, states, capacity)
        room.fill(states, length)
        return room

    def give_back(self, room: _Room) -> None:
        self._free_rooms[_key_of(room.capacity, room.token)] = room

    def _new_room(self, model: LanguageModel, states: Sequence[Tensor], capacity: int) -> _Room:
        with capturing, checks.plain_modes(model.device):
            room = _Room(states, capacity)
            room.replay, room.logits = capture(
                lambda: self._advance(model, room.token, room.position, room.cache), model.device
            )
        return room


def _key_of(capacity: int, tensor: Tensor) -> Any:
    """Work on a free room may still be queued, so only its own stream may take it again."""
    return capacity, torch.get_device_module(tensor.device).current_stream(tensor.device)


class _Watch(TorchDispatchMode):  # type: ignore[no-untyped-call]
    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        checks.check_operator(function, arguments, keywords or {})
        return function(*arguments, **keywords or {})


def load(model: LanguageModel, cached_only: bool) -> Step:
    if cached_only:
        raise Unsupported("a step for CUDA is compiled in each process")
    checks.check_language_model(model, model.device)
    if not caches.is_plain(DynamicCache(config=model.config), with_states=False):
        raise Unsupported("its cache holds other things than each layer's keys and values")
    step = Step(model)

    def read(parts: list[Tensor]) -> list[Tensor]:
        output = model(parts[0], use_cache=True)
        states, length = caches.states_of(output.cache), parts[0].shape[1]
        # One eager pass finds what would wait for the device, before the minutes of compiling.
        room = _Room(states, _LEAST_CAPACITY)
        with _Watch():  # type: ignore[no-untyped-call]
            _advance(twin_of(model), room.token, room.position, room.cache)
        with step.start(model, states, [length]) as text:
            return [output.logits[:, -1].float(), *map(text.append, parts[1:])]

    with checks.plain_modes(model.device), checks.explained("compiled"):
        checks.check_logits(model, read)
    return step
