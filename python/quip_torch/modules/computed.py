"""Stands in for a dense weight or bias: one that is no longer stored, or one under calibration."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy
import torch
from torch import Tensor, nn

from quip_torch.modules.products import PRODUCTS, Operand, operand_of

FIXED = (
    "quip: a quantized layer's weight and bias are fixed, got {}; make the layer dense with "
    "quip_torch.dequantize, or leave it out of quantizing with skip"
)

_QUESTIONS = {
    *("device", "dtype", "is_cpu", "is_cuda", "is_meta", "layout", "ndim", "requires_grad"),
    *("dim", "element_size", "is_floating_point", "numel", "shape", "size", "__len__"),
    *("data_ptr", "grad", "grad_fn", "is_leaf"),
}
# What may be done to all of `weight.data`. Merging an adapter takes these.
_SUMS = {"add_", "sub_"}
_WHOLE_WRITES = {*_SUMS, "mul_", "div_", "copy_", "__idiv__"}

# Takes new values, and whether they are the old ones plus a change.
Store = Callable[[Tensor, bool], None]


class Computed(Tensor):
    """Asking for its shape, type or device is free, and a layer's product runs on its `operand`.
    Any other use computes its values anew. A write goes to `store`, or is refused."""

    compute: Callable[[], Tensor]
    operand: Operand | None
    sizes: tuple[int, ...]  # Its shape, which a tracer would turn into tensors.
    store: Store | None = None
    is_writable = False  # Whether `compute` gives the real parameter.

    # Tells transformers' initializers, which a parent module may run on it, to leave it alone.
    _is_hf_initialized = True

    @classmethod
    def __torch_function__(
        cls,
        func: Any,
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name, kwargs = _name_of(func), kwargs or {}
        if name in _QUESTIONS:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        own = args[0] if args and isinstance(args[0], Computed) else None
        if own is not None and not own.is_writable:
            if name in ("requires_grad=", "requires_grad_") and not _second(args, kwargs):
                return own
            if name == "data=":
                return own._replace(args[1])
            if name.endswith("=") or (name.endswith("_") and name[-2] != "_"):
                raise RuntimeError(FIXED.format(name))
        result = _without_values(func, name, args, kwargs)
        if result is None:
            result = _call_guarded(func, name, args, kwargs)
        if name == "data" and isinstance(result, _Snapshot):
            result.whole = own
        return result

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """For calls that go round the method above, such as `torch.tensor`."""
        return _call_on_values(func, args, kwargs or {}, _values)

    def _replace(self, values: Tensor, is_sum: bool = False) -> None:
        if self.store is None:
            raise RuntimeError(FIXED.format("new values"))
        if values.shape != self.shape:
            raise RuntimeError(FIXED.format(f"values of shape {list(values.shape)}"))
        plain = values.detach().clone().to(self.device)
        if not plain.equal(self.compute().to(plain.dtype)):
            self.store(plain, is_sum)


class _Snapshot(Tensor):
    """Computed values, where a dense layer would give a view of its parameter, such as `weight[0]`.
    A write to them could never reach the layer, so it must not pass for one that did."""

    whole: Computed | None = None  # The stand-in, if this is its `data`.
    is_free = False  # Whether it has been made a parameter in its own right.
    _is_hf_initialized = True

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = _name_of(func), kwargs or {}
        own = args[0] if args and isinstance(args[0], _Snapshot) else None
        with torch._C.DisableTorchFunctionSubclass():
            if own is not None and name in ("__deepcopy__", "__reduce_ex__"):
                plain: Any = nn.Parameter(own.data, own.requires_grad) if own.is_free else own.data
                return copy.deepcopy(plain) if name == "__deepcopy__" else plain.__reduce_ex__(2)
            if own is not None and name == "requires_grad_":  # As nn.Parameter calls it.
                own.is_free = True
            if own is None or own.whole is None or name not in _WHOLE_WRITES:
                return _call_guarded(func, name, args, kwargs)
            # In 16 bits a small change would be rounded, and its opposite would not cancel it.
            values = own.to(torch.promote_types(own.dtype, torch.float32), copy=True)
            _call_on_values(func, (values, *args[1:]), kwargs, _values)
        own.whole._replace(values, name in _SUMS)
        with torch._C.DisableTorchFunctionSubclass():
            # `weight.data += x` goes on to assign these values, which must then change nothing.
            return own.copy_(own.whole.compute())


def _name_of(func: Any) -> str:
    """A property is named as it is read, and with "=" as it is set."""
    if func.__name__ in ("__get__", "__set__"):
        return f"{func.__self__.__name__}{'=' if func.__name__ == '__set__' else ''}"
    return str(func.__name__)


def _second(args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    return next(iter([*args[1:], *kwargs.values()]), True)


def _call_guarded(func: Any, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Calls `func` on values. It may not write to them, now or through a view that it returns."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # type: ignore[attr-defined,no-untyped-call]
        return _call_on_values(func, args, kwargs, _values)
    copies: list[tuple[Tensor, int]] = []

    def values(argument: Any) -> Any:
        if isinstance(argument, Computed) and not argument.is_writable:
            with torch.inference_mode(False):  # Its tensors do not count their writes.
                argument = argument.compute()
        elif not isinstance(argument, _Snapshot) or argument.is_free:
            return _values(argument)
        copies.append((argument, argument._version))
        return argument

    def guarded(result: Any) -> Any:
        if copies and isinstance(result, numpy.ndarray) and not result.flags.owndata:
            result.flags.writeable = False
        is_plain = type(result) is Tensor and result.layout == torch.strided
        is_view = is_plain and any(_shares_memory(result, tensor) for tensor, _ in copies)
        return result.as_subclass(_Snapshot) if is_view else result

    result = _call_on_values(func, args, kwargs, values)
    if any(tensor._version != version for tensor, version in copies):
        raise RuntimeError(FIXED.format(name))
    return _each(guarded, result)


def _shares_memory(a: Tensor, b: Tensor) -> bool:
    return a.untyped_storage() is b.untyped_storage()


class _Traced(Tensor):
    """A stand-in under torch.compile. It holds its values, which the compiler drops if unused."""

    operand: Operand | None

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = _without_values(func, _TRACED_NAMES.get(func, ""), args, kwargs or {})
        if result is not None:
            return result
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **(kwargs or {}))


_TRANSPOSES = ("t", "T", "mT", "transpose")
_CASTS = ("to", "type_as")
_TRACED_NAMES = {
    **{getattr(Tensor, name): name for name in ("t", "transpose", *_CASTS)},
    **{getattr(torch, name): name for name in ("t", "transpose")},
    **{getattr(Tensor, name).__get__: name for name in ("T", "mT")},
}


def _without_values(func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    """The result of a product, or a stand-in for that of a step on the way to one, or None."""
    if func in PRODUCTS:
        return PRODUCTS[func](*args, **kwargs)
    if name not in (*_TRANSPOSES, *_CASTS) or not args or (operand := operand_of(args[0])) is None:
        return None
    weight = args[0]
    # The call itself shows what it does, on a tensor that costs nothing.
    outline = torch.empty([1, 1, 0, 1][-weight.dim() :], dtype=weight.dtype, device=weight.device)
    result = func(outline, *_each(_values, args[1:]), **kwargs)
    if result is outline:
        return weight  # type: ignore[no-any-return]
    if name in _TRANSPOSES and result.shape in ((1, 0), (1, 1, 0)):
        shape, operand = (*weight.sizes[:-2], *weight.sizes[:-3:-1]), operand.flipped()
    elif name in _CASTS and operand.is_whole and result.is_floating_point():
        shape = weight.sizes
    else:
        return None
    if result.device != outline.device:
        return None
    return computed(result, shape, lambda: _call_on_values(func, args, kwargs, _values), operand)


def _call_on_values(
    func: Any, args: Sequence[Any], kwargs: dict[str, Any], values: Callable[[Any], Any]
) -> Any:
    return func(*_each(values, args), **{key: _each(values, arg) for key, arg in kwargs.items()})


def _each(function: Callable[[Any], Any], argument: Any) -> Any:
    if type(argument) in (list, tuple):
        return type(argument)([_each(function, each) for each in argument])
    return function(argument)


def _values(argument: Any) -> Any:
    return argument.compute() if isinstance(argument, Computed | _Traced) else argument  # type: ignore[union-attr]


def computed(
    sample: Tensor,
    shape: Sequence[int],
    compute: Callable[[], Tensor],
    operand: Operand | None = None,
    store: Store | None = None,
) -> Tensor:
    """What `compute` gives, which has `shape`, and the type and device of `sample`."""
    tensor: Any
    if torch.compiler.is_dynamo_compiling():
        tensor = compute().as_subclass(_Traced)
    else:
        tensor = Tensor._make_wrapper_subclass(
            Computed, shape, dtype=sample.dtype, device=sample.device
        )
        tensor.store = store
    tensor.compute, tensor.operand, tensor.sizes = compute, operand, tuple(shape)
    return tensor  # type: ignore[no-any-return]


def watched(parameter: Tensor, operand: Operand) -> Tensor:
    """For calibration: products go to `operand`, and any other use reaches the parameter."""
    tensor: Any = Tensor._make_subclass(Computed, parameter.detach(), parameter.requires_grad)
    tensor.compute, tensor.operand = lambda: parameter, operand
    tensor.sizes, tensor.is_writable = tuple(parameter.shape), True
    return tensor  # type: ignore[no-any-return]
