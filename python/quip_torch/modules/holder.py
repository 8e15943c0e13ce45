"""Quantizes a parameter of a module that has to keep its class, such as a subclass of nn.Linear.

The module is given a subclass of the same name, in which the parameter is a property. That yields
a stand-in, on which F.linear and its kin run the kernels.
"""

from functools import cache
from typing import Any, NamedTuple

from torch import Tensor, nn

from quip_torch.modules import dense, experts
from quip_torch.modules.computed import computed
from quip_torch.modules.convolution import as_filters, as_matrix
from quip_torch.modules.linear import QuIPLinear
from quip_torch.modules.matrix import Kernels, QuIPMatrix
from quip_torch.modules.products import Operand
from quip_torch.modules.quantized import (
    Quantized,
    change_class,
    dense_if_built,
    outline_of,
    remember,
)
from quip_torch.modules.stack import QuIPStack, layer_class
from quip_torch.modules.state import State

LINKS = "_quip_links"


class Link(NamedTuple):
    """Where a parameter's values are now."""

    # The name of the module's own child, "" for the module itself, or another module's matrix.
    layer: str | QuIPMatrix
    shape: tuple[int, ...]
    transposed: bool


class _LinearHolder(QuIPLinear):
    """A subclass of nn.Linear is its own matrix. Its forward adds the bias, a parameter still."""

    forward = nn.Linear.forward

    @property
    def bias(self) -> Tensor | None:  # type: ignore[override]
        return self._parameters.get("bias")


def hold(matrix: dense.Matrix, state: State) -> None:
    """Replaces the matrix's parameter by `state`."""
    module: Any = matrix.module
    _link(matrix, matrix.child)
    if matrix.child:
        layer = layer_class(matrix)._standing_for(matrix, state).train(module.training)
        module.add_module(matrix.child, layer)
    else:
        module.set_state(state, matrix.weight.dtype)


def borrow(matrix: dense.Matrix, layer: QuIPMatrix) -> None:
    """Replaces the matrix's parameter by another module's `layer`."""
    _link(matrix, layer)


def _own(module: nn.Module, layer: QuIPMatrix) -> None:
    links = vars(module)[LINKS] = links_of(module)
    name = next(name for name, link in links.items() if link.layer is layer)
    links[name] = links[name]._replace(layer=f"{name}_matrix")
    module.add_module(f"{name}_matrix", layer)


def _parts(module: nn.Module) -> dict[str, str]:
    links = links_of(module).items()
    return {link.layer: name for name, link in links if isinstance(link.layer, str)}


def _lenders(module: nn.Module) -> dict[str, Any]:
    links = links_of(module).items()
    return {name: link.layer for name, link in links if not isinstance(link.layer, str)}


def _link(matrix: dense.Matrix, layer: str | QuIPMatrix) -> None:
    module, links = matrix.module, links_of(matrix.module)
    parameter = module._parameters.pop(matrix.parameter)
    assert parameter is not None
    base: Any = remember(module, type(module), {matrix.parameter: outline_of(parameter)}).kind
    links[matrix.parameter] = Link(layer, tuple(parameter.shape), matrix.transposed)
    vars(module)[LINKS] = links
    is_matrix = any(link.layer == "" for link in links.values())
    change_class(module, _holder_class(base, tuple(links), is_matrix))


def links_of(module: nn.Module) -> dict[str, Link]:
    return dict(vars(module).get(LINKS, {}))


def layer_of(module: nn.Module, link: Link) -> Any:
    if isinstance(link.layer, str):
        return getattr(module, link.layer) if link.layer else module
    return link.layer


def _stand_in(module: nn.Module, link: Link) -> Tensor:
    layer = layer_of(module, link)
    if not isinstance(layer, QuIPMatrix):  # The lender alone was made dense again.
        return layer.weight  # type: ignore[no-any-return]

    is_filters = len(link.shape) > 2 and not isinstance(layer, QuIPStack)

    def values() -> Tensor:
        matrix = layer.dequantize()
        if is_filters:
            return as_filters(matrix, link.shape[2:])
        return (matrix.mT if link.transposed else matrix).reshape(link.shape)

    def store(weight: Tensor, is_sum: bool) -> None:
        if isinstance(layer, QuIPStack):
            return layer._set_weight(experts.as_stack(module, weight, link.transposed), is_sum)
        matrix = as_matrix(weight) if is_filters else weight
        layer._set_weight(matrix.mT if link.transposed else matrix, is_sum)

    kernels = layer if isinstance(layer, QuIPStack) else Kernels(layer)
    operand = Operand(kernels, link.transposed, is_whole=isinstance(link.layer, str))
    return computed(layer.weight_sample, link.shape, values, operand, store)


@cache
def _holder_class(base: Any, names: tuple[str, ...], is_matrix: bool) -> type[Any]:
    def parameter(name: str) -> property:
        return property(lambda module: _stand_in(module, getattr(module, LINKS)[name]))

    def reduce(module: Any, _: int) -> tuple[Any, ...]:
        """pickle would look this class up by its name, and find `base`."""
        return blank, (base, names, is_matrix), module.__getstate__()

    mixin = _LinearHolder if is_matrix else Quantized
    members = {name: parameter(name) for name in names}
    identity = {"__module__": base.__module__, "__qualname__": base.__qualname__}
    others = {
        "__new__": dense_if_built(base),
        "__reduce_ex__": reduce,
        "_quip_added": [LINKS],
        "_quip_parts": _parts,
        "_quip_lenders": _lenders,
        "_quip_own": _own,
        "_is_hf_initialized": False,  # Its other parameters may still need initializing.
    }
    if design := experts.design_of(base):
        others["forward"] = design.forward
    bases = (mixin,) if issubclass(mixin, base) else (base, mixin)
    return type(base.__name__, bases, {**members, **identity, **others})


def blank(base: Any, names: tuple[str, ...], is_matrix: bool) -> Any:
    """Pickles name this function."""
    return object.__new__(_holder_class(base, names, is_matrix))
