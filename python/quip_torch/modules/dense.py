"""Finds the matrices of dense modules, and says which of them can be quantized."""

import math
import re
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from quip_torch.base import forwards
from quip_torch.modules import experts
from quip_torch.modules.quantized import Quantized, change_class, outline_of, remember


@dataclass(frozen=True)
class Matrix:
    """One matrix of a dense module."""

    module: nn.Module
    parameter: str  # The name of the parameter that holds it, perhaps beside others.
    child: str  # The module's name for its QuIPMatrix, or "" if the module itself becomes one.
    role: str  # One of the names in kRoles, in csrc/model/sites/kind.h.
    weight: Tensor = field(compare=False)  # The outputs come first, after a stack's experts.
    bias: Tensor | None = field(default=None, compare=False)
    transposed: bool = False  # Whether the parameter is (in_features, out_features).
    is_held: bool = False  # Whether the module keeps its class: see modules/holder.py.
    obstacle: str = ""  # Why it must stay dense.

    @property
    def shape(self) -> tuple[int, ...]:
        if self.role == "stack":
            return tuple(self.weight.shape)
        return self.weight.size(0), math.prod(self.weight.shape[1:])

    @property
    def is_table(self) -> bool:
        """Whether it is a whole parameter as it stands, which other modules may share."""
        alone = self.is_held or self.child in ("", "matrix")
        return alone and self.weight.dim() == 2 and not self.transposed

    def name(self, path: str) -> str:
        """Its name in reports and patterns, given its module's."""
        if self.parameter == "weight":
            return path or "weight"
        return f"{path}.{self.parameter if self.is_held else self.child}".removeprefix(".")


def detached(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.detach()


def one_matrix(child: str, role: str, transposed: bool = False) -> Callable[[Any], list[Matrix]]:
    def matrices(module: Any) -> list[Matrix]:
        weight = module.weight.detach().t() if transposed else module.weight.detach()
        bias = detached(getattr(module, "bias", None))
        return [Matrix(module, "weight", child, role, weight, bias, transposed)]

    return matrices


class Adapter(NamedTuple):
    """All that is known of one dense class. The file of its quantized class registers it."""

    package: str
    class_name: str
    # What the module becomes. Its `adopt(module, states)` does that in place.
    replacement: Any
    matrices: Callable[[Any], list[Matrix]]
    # A pattern for the names of the class's own tensors and children.
    tensors: str = "weight|bias"
    # Why a module's settings keep it dense, or "".
    obstacle: Callable[[Any], str] = lambda module: ""
    # Gives a forward for calibration from the module, its sites and the probes. A class needs one
    # if it uses its weights in a function that products.py does not know.
    probed_forward: Callable[[Any, list[int], Any], Callable[..., Any]] | None = None
    # Sets what the class derives from its parameters, once it has got them back.
    rebuild: Callable[[Any], None] = lambda module: None

    def dense_class(self) -> type[nn.Module] | None:
        """None until its package is imported, and no model can hold one before then."""
        return getattr(sys.modules.get(self.package), self.class_name, None)


_adapters: list[Adapter] = []
Class = TypeVar("Class", bound=type)


def adapts(
    name: str, matrices: Callable[[Any], list[Matrix]], **fields: Any
) -> Callable[[Class], Class]:
    """Makes the decorated class the replacement of the dense one with this full name."""

    def register(replacement: Class) -> Class:
        package, _, class_name = name.rpartition(".")
        _adapters.append(Adapter(package, class_name, replacement, matrices, **fields))
        return replacement

    return register


# These reach their parameters in ways of their own.
_OPAQUE = (torch.jit.ScriptModule, nn.ParameterList, nn.ParameterDict, nn.RNNBase)


# A subclass of nn.Linear that uses one of these names cannot be a QuIPLinear as well.
_TAKEN = ("bits", "state", "dequantize", "codes", "centre", "header", "in_scale", "out_scale")


def adapter_of(module: nn.Module) -> Adapter | None:
    if isinstance(module, Quantized):
        return None
    return next((row for row in _adapters if isinstance(module, row.dense_class() or ())), None)


def linear_class(module: nn.Module) -> type[nn.Module] | None:
    """The adapter's class, if the module is a linear layer."""
    adapter = adapter_of(module)
    return adapter.dense_class() if adapter and issubclass(adapter.replacement, nn.Linear) else None


def weight_and_bias(module: nn.Module) -> tuple[Tensor, Tensor | None]:
    """A linear layer's parameters, with the weight as (out_features, in_features)."""
    adapter = adapter_of(module)
    assert adapter is not None
    (matrix,) = adapter.matrices(module)
    return matrix.weight, matrix.bias


def replace_class(module: nn.Module, kind: type[nn.Module], spent: Iterable[str]) -> None:
    """Turns a module into a `kind` in place. It loses the `spent` parameters."""
    # pickle cannot name a local class, and a subclass that is replaced adds nothing to its base.
    base = next(each for each in type(module).__mro__ if "<locals>" not in each.__qualname__)
    outlines = {name: outline_of(getattr(module, name, None)) for name in spent}
    for name in outlines:
        if hasattr(module, name):
            delattr(module, name)
    remember(module, base, outlines)
    change_class(module, kind)


def deviation(module: nn.Module) -> str:
    """Why a module cannot become its adapter's replacement, or ''."""
    name, adapter = type(module).__name__, adapter_of(module)
    if adapter is None or (base := adapter.dense_class()) is None:
        return f"it is a {name}"
    methods = ("forward", "_conv_forward")
    if forwards.is_replaced(module) or any(
        getattr(type(module), each, None) is not getattr(base, each, None) for each in methods
    ):
        return f"it is a {name} with a forward of its own"
    tensors = {*module._parameters, *module._buffers, *module._modules}
    if not all(re.fullmatch(adapter.tensors, each) for each in tensors) or not all(
        _is_plain(module, matrix.parameter) for matrix in adapter.matrices(module)
    ):
        return "its weight is not a plain parameter"
    if added := [each for each in dir(type(module)) if each[0] != "_" and not hasattr(base, each)]:
        return f"it is a {name}, whose '{added[0]}' would be lost"
    return ""


def _is_plain(module: nn.Module, name: str) -> bool:
    return type(module._parameters.get(name)) is nn.Parameter


def matrices_of(module: nn.Module) -> list[Matrix]:
    """The matrices that the module's class is known to use."""
    if (adapter := adapter_of(module)) is None:
        return _stacks_of(module)
    reason = deviation(module)
    if reason and _is_plain(module, "weight") and not forwards.is_replaced(module):
        stock = adapter.matrices(module)[0]
        held = held_matrix(module, "weight", stock.transposed)
        if isinstance(module, nn.Linear) and not any(hasattr(module, name) for name in _TAKEN):
            held = replace(held, child="")
        return [replace(held, role=stock.role, obstacle=adapter.obstacle(module))]
    return [
        replace(matrix, obstacle=reason or adapter.obstacle(module))
        for matrix in adapter.matrices(module)
        # The report lists the parameters behind a computed weight.
        if not matrix.child or _is_plain(module, matrix.parameter)
    ]


def _stacks_of(module: nn.Module) -> list[Matrix]:
    design = None if isinstance(module, _OPAQUE) else experts.design_of(type(module))
    names, dimensions = design.stacks if design else (), 3
    if not isinstance(module, _OPAQUE) and experts.is_flat(module):
        names, dimensions = experts.FLAT_STACKS, 2
    return [
        held_matrix(module, name, experts.is_transposed(module, name), is_stack=True)
        for name in (() if forwards.is_replaced(module) else names)
        if _is_plain(module, name) and module.get_parameter(name).dim() == dimensions
    ]


def held_matrix(module: nn.Module, name: str, transposed: bool, is_stack: bool = False) -> Matrix:
    weight = module.get_parameter(name).detach()
    if is_stack:
        child, weight = (
            experts.child_for(name, transposed),
            experts.as_stack(module, weight, transposed),
        )
        return Matrix(module, name, child, "stack", weight, transposed=transposed, is_held=True)
    return Matrix(
        module,
        name,
        f"{name}_transposed" if transposed else f"{name}_matrix",
        "embedding" if weight.dim() == 2 else "convolution",
        weight.t() if transposed else weight,
        transposed=transposed,
        is_held=True,
    )


def loose_parameters(module: nn.Module) -> list[str]:
    """The module's other parameters that a function might use as a layer's weight."""
    if isinstance(module, _OPAQUE) or forwards.is_replaced(module):
        return []
    known = {matrix.parameter for matrix in matrices_of(module)}
    return [
        name
        for name, tensor in module.named_parameters(recurse=False, remove_duplicate=False)
        if name not in known and _is_plain(module, name) and name.isidentifier()
        if tensor.is_floating_point() and tensor.layout == torch.strided and 2 <= tensor.dim() <= 4
    ]


def possible_matrices(module: nn.Module) -> list[Matrix]:
    """Every matrix that quantizing could have found in the module."""
    # By a parameter's dimensions: whether it is transposed, and whether it is a stack.
    ways = {2: [(True, False)], 3: [(False, True), (True, True)], 4: []}
    return matrices_of(module) + [
        held_matrix(module, name, *way)
        for name in loose_parameters(module)
        for way in [(False, False), *ways[module.get_parameter(name).dim()]]
    ]


def lenders(owners: Iterable[Matrix], others: Iterable[Matrix]) -> dict[Matrix, Matrix]:
    """Maps each of `others` that can read an owner's matrix, such as a tied embedding, to the
    first owner of its parameter. A linear layer always has a matrix of its own."""

    def key(matrix: Matrix) -> int:
        return id(matrix.module._parameters.get(matrix.parameter, matrix))

    first: dict[int, Matrix] = {}
    for owner in owners:
        if owner.is_table:
            first.setdefault(key(owner), owner)
    return {
        matrix: first[key(matrix)]
        for matrix in others
        if matrix.child and matrix.is_table and first.get(key(matrix), matrix) != matrix
    }
