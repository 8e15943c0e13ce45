"""What all quantized modules share: they remember the dense module, and never drop a write."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor, nn

from quip_torch.base import forwards
from quip_torch.modules.computed import FIXED, Computed


class Outline(NamedTuple):
    """A parameter without its values."""

    shape: tuple[int, ...]
    requires_grad: bool


class Origin(NamedTuple):
    """The dense module: its class, and the parameters that it lost, some of which were None."""

    kind: type[nn.Module]
    parameters: dict[str, Outline | None]


class Quantized(nn.Module):
    # Tells transformers not to initialize it, as it would a dense module of the same class.
    _is_hf_initialized = True

    # What this class adds to the attributes and buffers of the dense module and of its own bases.
    _quip_added = ["_quip_origin"]

    def _quip_parts(self) -> dict[str, str]:
        """The children that hold its own matrices, each with the dense parameter that it replaces.
        The name "" stands for the module itself."""
        return {"matrix": "weight"} if "matrix" in self._modules else {}

    def _quip_lenders(self) -> dict[str, Any]:
        """The dense parameters for which it reads another module's layer, each with that layer."""
        return {}

    def _quip_own(self, layer: nn.Module) -> None:
        """Makes a layer that it has borrowed its child."""
        self.add_module("matrix", layer)

    def _origin(self) -> Origin | None:
        return vars(self).get("_quip_origin")

    def _dense_names(self) -> Iterable[str]:
        return origin.parameters if (origin := self._origin()) else ()

    def _lost_bias(self) -> bool:
        """Whether it has taken a dense module's `bias` into its state. One that was built from a
        state cannot tell, and assumes so."""
        origin = self._origin()
        return origin is None or origin.parameters.get("bias") is not None

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._dense_names():
            super().__setattr__(name, value)
        # Giving a layer its own weight changes nothing, and PEFT does that.
        elif not _is_same(value, getattr(self, name, None)):
            raise RuntimeError(FIXED.format(f"an assignment to {name}"))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        for name in (prefix + name for name in self._dense_names()):
            # An empty one is the decoy of save_pretrained.
            if name in state_dict and state_dict.pop(name).numel() > 0:
                raise RuntimeError(FIXED.format(f"a state_dict with the dense tensor '{name}'"))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _is_same(value: Any, own: Tensor | None) -> bool:
    return value is own or (isinstance(value, Computed) and own is not None and own.equal(value))


def dense_if_built(kind: type[nn.Module]) -> Any:
    """A `__new__` for a class with no constructor of its own. PEFT builds an adapter from the class
    of its layer, and must get a dense `kind`. A copy or a pickle passes no arguments."""

    def new(cls: type, *arguments: Any, **keywords: Any) -> Any:
        return kind(*arguments, **keywords) if arguments or keywords else object.__new__(cls)

    return staticmethod(new)


def outline_of(parameter: Tensor | None) -> Outline | None:
    return None if parameter is None else Outline(tuple(parameter.shape), parameter.requires_grad)


def remember(
    module: nn.Module, kind: type[nn.Module], outlines: dict[str, Outline | None]
) -> Origin:
    earlier = vars(module).get("_quip_origin", Origin(kind, {}))
    origin = vars(module)["_quip_origin"] = Origin(earlier.kind, earlier.parameters | outlines)
    return origin


def change_class(module: nn.Module, kind: type[nn.Module]) -> None:
    """In place, so that the module keeps its hooks, its mode and every parent that holds it."""
    keeps_forward = forwards.is_replaced(module)
    module.__class__ = kind
    if not keeps_forward:
        forwards.reset(module)
