"""An encoder's forward pass as a step that keeps nothing."""

import inspect
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers.utils.generic import ModelOutput

from quip_torch.base import forwards
from quip_torch.generation import checks, program
from quip_torch.generation.checks import Unsupported
from quip_torch.generation.compiled import Compiled
from quip_torch.generation.cuts import IMPLEMENTATION, NO_CUTS, Slot, Trace
from quip_torch.generation.fingerprint import Snapshot
from quip_torch.generation.twin import twin_of
from quip_torch.language.language_model import context_length
from quip_torch.library import ops

_INPUTS = {"input_ids": Slot.TOKENS, "attention_mask": Slot.MASK}
_TYPED_INPUTS = _INPUTS | {"token_type_ids": Slot.TOKEN_TYPES}
_MOST_TOKENS = 1 << 16


class _Step(NamedTuple):
    handle: Tensor
    output_class: type[ModelOutput]
    fields: list[str]
    lanes: int = 1  # As `encode` takes it in C++.

    def run(self, inputs: dict[str, Any]) -> Any:
        """None if the mask does not suit it."""
        results = ops._encode(self.handle, *map(inputs.get, _TYPED_INPUTS), self.lanes)
        return (
            self.output_class(**dict(zip(self.fields, results, strict=True))) if results else None
        )


class _Steps(NamedTuple):
    by_types: dict[bool, _Step]  # For calls without token types, and with them.
    most_tokens: int
    parameters: list[Tensor]


class Forward:
    """Takes the place of a model's own `forward`."""

    def __init__(self, model: Any) -> None:
        self._model = model
        # For inspect.signature, and for `quantize`, which must see each layer's calls.
        self.__wrapped__ = self._quip_eager = type(model).forward.__get__(model)
        self.__code__ = self.__wrapped__.__code__  # torch.export reads it.
        self._names = list(inspect.signature(self.__wrapped__).parameters)
        self._compiled = Compiled(_load)
        self._known: tuple[Snapshot, _Steps | None] | None = None

    def __reduce__(self) -> Any:
        """A copy of the model runs in eager mode."""
        return partial, (type(self._model).forward, self._model)

    def steps(self) -> _Steps | None:
        if self._known is None or not self._known[0].holds():
            steps = self._compiled.step_of(self._model)
            self._known = Snapshot(self._model), steps
        return self._known[1]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not torch.compiler.is_compiling() and not _is_recorded() and (steps := self.steps()):
            named = dict(zip(self._names, arguments, strict=False), **keywords)
            if (obstacle := _obstacle(steps, named)) is None:
                step = steps.by_types[named.get("token_type_ids") is not None]
                if (output := step.run(named)) is not None:
                    return output
                obstacle = "a text is empty, or padded elsewhere than on the right"
            self._compiled.tell(f"this call of forward runs in eager mode, because {obstacle}")
        return self.__wrapped__(*arguments, **keywords)


def _is_recorded() -> bool:
    """A tracer, or a count of operations, must see the model's own operators."""
    return torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0  # type: ignore[attr-defined,no-untyped-call]


def attach(model: Any) -> None:
    own = vars(model).get("forward")
    is_copied = getattr(own, "func", None) is type(model).forward
    if forwards.is_replaced(model) and not (isinstance(own, Forward) or is_copied):
        raise ValueError(f"quip: the model must run its class's forward, got {own!r}")
    forward = vars(model)[forwards.slot(model)] = Forward(model)
    forward.steps()


def _obstacle(steps: _Steps, named: dict[str, Any]) -> str | None:
    if torch.is_grad_enabled() and any(each.requires_grad for each in steps.parameters):
        return "it needs gradients; call it under torch.no_grad()"
    if torch.is_autocast_enabled("cpu"):
        return "autocast is on"
    if not isinstance(tokens := named.get("input_ids"), Tensor):
        return "it has no input_ids"
    for name, value in named.items():
        if name in _INPUTS or (name == "token_type_ids" and True in steps.by_types):
            is_plain = value is None or (
                type(value) is Tensor
                and (value.dtype, value.dim(), value.shape) == (torch.int64, 2, tokens.shape)
                and value.is_cpu
            )
            if not is_plain:
                return f"its {name} is no int64 matrix on the CPU, of the tokens' shape"
        elif value is not None and value is not (name == "return_dict"):
            return f"it passes {name}"
    if tokens.numel() == 0 or tokens.shape[1] > steps.most_tokens:
        return f"its texts are empty, or longer than {steps.most_tokens} tokens"
    return None


def _load(model: Any) -> _Steps:
    checks.check_model(model, torch.device("cpu"))
    names = inspect.signature(type(model).forward).parameters
    if not _INPUTS.keys() <= names.keys():
        raise Unsupported("it does not take input_ids and an attention_mask")
    most = context_length(model.config) or _MOST_TOKENS
    with checks.plain_modes(torch.device("cpu")):
        steps = {False: _step_for(model, _INPUTS, most)}
        if "token_type_ids" in names:
            steps[True] = _step_for(model, _TYPED_INPUTS, most)
    return _Steps(steps, most, list(model.parameters()))


def _examples(model: Any, names: Any, texts: int, length: int) -> dict[str, Tensor]:
    """The later texts are padded."""
    vocabulary = model.config.get_text_config().vocab_size
    tokens = torch.linspace(3, vocabulary // 2, texts * length).long().view(texts, -1)
    mask = torch.arange(length) < length - 2 * torch.arange(texts)[:, None]
    return dict(zip(names, (tokens, mask.long(), torch.zeros_like(tokens)), strict=False))


def _cut_around_blocks(twin: nn.Module, trace: Trace) -> None:
    """What comes before them counts the tokens, and what comes after may pool them."""

    def cut(*_: Any) -> None:
        trace.recorder.cut([])
        trace.block_edges.append(len(trace.segments) - 1)

    lists = [module for module in twin.modules() if isinstance(module, nn.ModuleList)]
    if blocks := max(lists, key=len, default=None):
        # The model has the same tables of hooks.
        vars(blocks[0])["_forward_pre_hooks"] = {0: cut}
        vars(blocks[-1])["_forward_hooks"] = {0: cut}


def _trace(model: Any, slots: dict[str, Slot], length: int) -> tuple[Trace, Any]:
    inputs = _examples(model, slots, 1, length)
    trace = Trace(inputs["input_ids"], is_causal=False)
    trace.slots |= {inputs[name]: slot for name, slot in slots.items()}
    twin = twin_of(
        model, attention=IMPLEMENTATION if model._supports_attention_backend else NO_CUTS
    )
    _cut_around_blocks(twin, trace)
    with trace.recording():
        output = type(model).forward(twin, **inputs)
        if not isinstance(output, ModelOutput) or not all(map(torch.is_tensor, output.values())):
            raise Unsupported("it returns more than named tensors")
        trace.finish([part.clone() for part in output.values()])
    return trace, output


def _step_for(model: Any, slots: dict[str, Slot], most_tokens: int) -> _Step:
    (first, output), (second, _) = (_trace(model, slots, length) for length in (3, 5))
    with program.loaded([first, second], most_tokens) as loaded:
        step = _Step(loaded.handle, type(output), list(output))
    # A model may go another way for a long text than for those that were traced.
    _checked_output(model, step, _examples(model, slots, 1, min(most_tokens // 2, 600)))
    inputs = _examples(model, slots, 3, 7)
    whole = _checked_output(model, step, inputs)
    # Blocks that mix tokens outside attention, as by a convolution, cannot divide them.
    divided = step._replace(lanes=3).run(inputs)
    is_alike = all(torch.allclose(divided[name], part, atol=1e-4) for name, part in whole.items())
    return step._replace(lanes=0) if is_alike else step


def _checked_output(model: Any, step: _Step, inputs: dict[str, Tensor]) -> Any:
    with checks.explained("checked"):
        actual, expected = step.run(inputs), type(model).forward(model, **inputs)
    for name, part in expected.items():
        if actual[name].shape != part.shape:
            raise Unsupported(f"its {name} does not have a row for each text")
        checks.check_error(name, (actual[name] - part).float().norm() / part.float().norm())
    return actual
