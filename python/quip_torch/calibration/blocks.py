"""A model's blocks: the children of its ModuleLists. csrc/model/sites/model.h says what they are
for."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from quip_torch.base import forwards
from quip_torch.base.attention import QuickAttention
from quip_torch.calibration.batches import leaves
from quip_torch.calibration.probes import shadow
from quip_torch.library import ops
from quip_torch.modules import experts
from quip_torch.modules.dense import Matrix

# Makes a block's call, given the block, its forward and the arguments.
Around = Callable[[nn.Module, Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]


def candidates(module: nn.Module) -> Iterator[nn.Module]:
    """An expert is none, since other batches may not call it."""
    for name, child in module.named_children():
        if isinstance(child, torch.jit.ScriptModule) or (
            name == "experts" and experts.listed_in(module)
        ):
            continue
        if isinstance(module, nn.ModuleList) and not isinstance(child, nn.ModuleList):
            yield child
        else:
            yield from candidates(child)


def wrap(stack: ExitStack, blocks: Sequence[nn.Module], around: Around) -> None:
    """Until `stack` closes, the blocks' calls are left to `around`."""

    def call(block: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return around(block, forward, args, kwargs)

    for block in blocks:
        slot = forwards.slot(block)
        shadow(stack, block, slot, partial(call, block, getattr(block, slot)))


class Finder:
    """Watches one run of the model."""

    def __init__(self, stack: ExitStack, model: nn.Module) -> None:
        self._called: list[nn.Module] = []
        self._are_plain = True
        wrap(stack, list(dict.fromkeys(candidates(model))), self._note)

    def _note(self, block: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        self._called.append(block)
        # Any other object, such as a cache of keys, might be changed by the call.
        plain = Tensor | int | float | str | torch.dtype | torch.device | None
        self._are_plain &= all(isinstance(each, plain) for each in leaves((args, kwargs)))
        return forward(*args, **kwargs)

    def blocks(self) -> list[nn.Module]:
        """In the order of their calls. There are none unless each could be called again."""
        are_distinct = len(set(self._called)) == len(self._called)
        return self._called if self._are_plain and are_distinct else []


def _moved(value: Any, device: torch.device) -> Any:
    """A mapping stays as it is, since blocks may write to it for later ones to read."""
    if type(value) in (tuple, list):
        return type(value)(_moved(part, device) for part in value)
    return value.to(device) if isinstance(value, Tensor) else value


def _put(module: nn.Module, tensors: Mapping[str, Any]) -> None:
    for name, tensor in tensors.items():
        (module._parameters if name in module._parameters else module._buffers)[name] = tensor


class Travel:
    """Keeps the two latest blocks of a model that is on the CPU on another device."""

    def __init__(self, stack: ExitStack, device: torch.device) -> None:
        self._device = device
        self._away: OrderedDict[nn.Module, set[nn.Module]] = OrderedDict()
        # By module, the tensors that copies have replaced.
        self._at_home: dict[nn.Module, dict[str, Tensor]] = {}
        stack.callback(self._keep_away, 0)

    def bring(self, block: nn.Module, away: bool = True) -> None:
        if not away:
            self._keep_away(0)
        elif block in self._away:
            self._away.move_to_end(block)
        else:
            self._keep_away(1)
            # A name without an index means the first caller's current device.
            self._device = torch.empty(0, device=self._device).device
            self._away[block] = set(block.modules())
            for module in self._away[block] - self._at_home.keys():
                tensors = (module._parameters | module._buffers).items()
                home = self._at_home[module] = {
                    name: each for name, each in tensors if each is not None
                }
                _put(module, {name: each.detach().to(self._device) for name, each in home.items()})

    def _keep_away(self, count: int) -> None:
        while len(self._away) > count:
            self._away.popitem(last=False)
        # Blocks may share modules.
        for module in self._at_home.keys() - set(chain(*self._away.values())):
            _put(module, self._at_home.pop(module))

    def current(self, matrix: Matrix) -> Tensor:
        """Its weight, on the device where its module is now."""
        view, name = matrix.weight, matrix.parameter
        home = self._at_home.get(matrix.module, {}).get(name)
        copy = matrix.module._parameters.get(name)
        if home is None or copy is None or copy.stride() != home.stride():
            return view
        offset = view.storage_offset() - home.storage_offset()
        return copy.as_strided(view.size(), view.stride(), offset)

    def call(self, block: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        self.bring(block)
        kwargs = {name: _moved(value, self._device) for name, value in kwargs.items()}
        return _moved(forward(*_moved(args, self._device), **kwargs), torch.device("cpu"))


@contextmanager
def travelling(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Within it, a model on the CPU runs each of its blocks on the device."""
    with ExitStack() as stack:
        wrap(stack, list(dict.fromkeys(candidates(model))), Travel(stack, device).call)
        yield


def divert(stack: ExitStack, blocks: Sequence[nn.Module], travel: Travel) -> None:
    """Until `stack` closes, the library's probe learns of each block's calls, and steers them."""
    numbers = {block: number for number, block in enumerate(blocks)}

    def around(block: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        def once(*inputs: Tensor) -> Any:
            is_away = ops._enter_block(numbers[block], inputs)
            try:
                if is_away:
                    return travel.call(block, forward, args, kwargs)
                with QuickAttention():
                    return forward(*args, **kwargs)
            finally:
                ops._leave_block()

        inputs = [each for each in leaves((args, kwargs)) if type(each) is Tensor]
        if not ops._repeats_blocks():
            return once(*inputs)
        # It refuses to repeat a call whose inputs have been written to since.
        return checkpoint(once, *inputs, use_reentrant=False, preserve_rng_state=False)

    wrap(stack, blocks, around)
