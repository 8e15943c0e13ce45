"""Quantizes a parameter of a module that has to keep its class, such as a subclass of nn.Linear.

The module is given a subclass of the same name, in which the parameter is a property. That yields
a stand-in, on which F.linear and its kin run the kernels.
"""

from functools import cache
from typing import Any, NamedTuple

from torch import Tensor, nn

from quip_torch import dense
from quip_torch.computed import computed
from quip_torch.modules.convolution import as_filters
from quip_torch.modules.linear import Kernels, QuIPLinear
from quip_torch.products import Operand

_LINKS = "_quip_links"


class Link(NamedTuple):
    """Where a parameter's values are now."""

    layer: str | QuIPLinear  # The name of the module's own child, or another module's layer.
    shape: tuple[int, ...]
    transposed: bool


def hold(matrix: dense.Matrix, layer: QuIPLinear, *, is_own: bool) -> None:
    """Replaces the matrix's parameter by `layer`, which becomes a child if it `is_own`."""
    module = matrix.module
    shape = tuple(module.get_parameter(matrix.parameter).shape)
    links = dict(vars(module).get(_LINKS, {}))
    base = type(module).__bases__[0] if links else type(module)
    links[matrix.parameter] = Link(matrix.child if is_own else layer, shape, matrix.transposed)
    del module._parameters[matrix.parameter]
    if is_own:
        module.add_module(matrix.child, layer)
    vars(module)[_LINKS] = links
    module.__class__ = _holder_class(base, tuple(links))


def links_of(module: nn.Module) -> dict[str, Link]:
    return dict(vars(module).get(_LINKS, {}))


def layers_of(module: nn.Module) -> list[QuIPLinear]:
    return [_layer(module, link) for link in links_of(module).values()]


def _layer(module: nn.Module, link: Link) -> Any:
    return getattr(module, link.layer) if isinstance(link.layer, str) else link.layer


def _stand_in(module: nn.Module, link: Link) -> Tensor:
    layer: QuIPLinear = _layer(module, link)

    def values() -> Tensor:
        matrix = layer.dequantize()
        if len(link.shape) > 2:
            return as_filters(matrix, link.shape[2:])
        return matrix.t() if link.transposed else matrix

    operand = Operand(Kernels(layer), link.transposed, is_whole=isinstance(link.layer, str))
    return computed(layer.weight_sample, link.shape, values, operand)


@cache
def _holder_class(base: type[nn.Module], names: tuple[str, ...]) -> type[nn.Module]:
    def parameter(name: str) -> property:
        return property(lambda module: _stand_in(module, getattr(module, _LINKS)[name]))

    def reduce(module: nn.Module, _: int) -> tuple[Any, ...]:
        """pickle would look this class up by its name, and find `base`."""
        return blank, (base, names), module.__getstate__()

    members = {name: parameter(name) for name in names}
    identity = {"__module__": base.__module__, "__qualname__": base.__qualname__}
    return type(base.__name__, (base,), {**members, **identity, "__reduce_ex__": reduce})


def blank(base: type[nn.Module], names: tuple[str, ...]) -> nn.Module:
    """Pickles name this function."""
    return object.__new__(_holder_class(base, names))
