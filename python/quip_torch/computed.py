"""Stands in for a dense weight or bias: one that is no longer stored, or one under calibration."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quip_torch.products import PRODUCTS, Operand, operand_of

_QUESTIONS = {
    *("device", "dtype", "is_cpu", "is_cuda", "is_meta", "layout", "ndim", "requires_grad"),
    *("dim", "element_size", "is_floating_point", "numel", "shape", "size", "__len__"),
}


class Computed(Tensor):
    """Asking for its shape, type or device is free, and a layer's product runs on its `operand`.
    Any other use computes its values anew."""

    compute: Callable[[], Tensor]
    operand: Operand | None
    sizes: tuple[int, ...]  # Its shape, which a tracer would turn into tensors.
    is_writable = False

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
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        if name in _QUESTIONS:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **(kwargs or {}))
        writes = name in ("__set__", "__setitem__") or (name.endswith("_") and name[-2] != "_")
        if writes and args and isinstance(args[0], Computed) and not args[0].is_writable:
            raise RuntimeError(f"quip: a quantized layer's weight and bias are fixed, got {name}")
        result = _without_values(func, name, args, kwargs or {})
        return _call_on_values(func, args, kwargs) if result is None else result

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """For calls that go round the method above, such as `torch.tensor`."""
        return _call_on_values(func, args, kwargs)


class _Traced(Tensor):
    """The same under torch.compile. It holds its values, which the compiler drops if unused."""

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
    outline = torch.empty([0, 1, 1, 1][: weight.dim()], dtype=weight.dtype, device=weight.device)
    result = func(outline, *_values(args[1:]), **kwargs)
    if result is outline:
        return weight  # type: ignore[no-any-return]
    if name in _TRANSPOSES and result.shape == (1, 0):
        shape, operand = weight.sizes[::-1], operand.flipped()
    elif name in _CASTS and operand.is_whole and result.is_floating_point():
        shape = weight.sizes
    else:
        return None
    if result.device != outline.device:
        return None
    return computed(result, shape, lambda: func(*_values(args), **kwargs), operand)


def _call_on_values(func: Any, args: Sequence[Any], kwargs: dict[str, Any] | None) -> Any:
    return func(*_values(args), **{key: _values(arg) for key, arg in (kwargs or {}).items()})


def _values(argument: Any) -> Any:
    if type(argument) in (list, tuple):
        return type(argument)([_values(each) for each in argument])
    return argument.compute() if isinstance(argument, Computed | _Traced) else argument  # type: ignore[union-attr]


def computed(
    sample: Tensor,
    shape: Sequence[int],
    compute: Callable[[], Tensor],
    operand: Operand | None = None,
) -> Tensor:
    """What `compute` gives, which has `shape`, and the type and device of `sample`."""
    tensor: Any
    if torch.compiler.is_dynamo_compiling():
        tensor = compute().as_subclass(_Traced)
    else:
        tensor = Tensor._make_wrapper_subclass(
            Computed, shape, dtype=sample.dtype, device=sample.device
        )
    tensor.compute, tensor.operand, tensor.sizes = compute, operand, tuple(shape)
    return tensor  # type: ignore[no-any-return]


def watched(parameter: Tensor, operand: Operand) -> Tensor:
    """For calibration: products go to `operand`, and any other use reaches the parameter."""
    tensor: Any = Tensor._make_subclass(Computed, parameter.detach(), parameter.requires_grad)
    tensor.compute, tensor.operand = lambda: parameter, operand
    tensor.sizes, tensor.is_writable = tuple(parameter.shape), True
    return tensor  # type: ignore[no-any-return]
