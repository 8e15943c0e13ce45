"""The quantized modules. Pickles of earlier releases look for their classes here."""

from torch import nn

from quip_torch.modules import holder
from quip_torch.modules.attention import QuIPMultiheadAttention
from quip_torch.modules.convolution import QuIPConv1d, QuIPConv2d
from quip_torch.modules.embedding import QuIPEmbedding
from quip_torch.modules.linear import QuIPLinear
from quip_torch.modules.recurrent import QuIPGRU, QuIPLSTM
from quip_torch.modules.state import ENTRIES

__all__ = [
    "ENTRIES",
    "QuIPConv1d",
    "QuIPConv2d",
    "QuIPEmbedding",
    "QuIPGRU",
    "QuIPLSTM",
    "QuIPLinear",
    "QuIPMultiheadAttention",
    "layers_read_by",
    "require_heads",
]


def layers_read_by(module: nn.Module) -> list[QuIPLinear]:
    """The layers that stand for the module's own weights, whether or not they are its children."""
    return [module.head] if isinstance(module, QuIPEmbedding) else holder.layers_of(module)


def require_heads(model: nn.Module) -> None:
    """A tied embedding stores nothing, so a model cannot be saved without that embedding's head."""
    modules = set(model.modules())
    for path, module in model.named_modules():
        if not modules.issuperset(layers_read_by(module)):
            raise ValueError(
                f"quip: the model must hold the head that '{path}' is tied to, got a "
                f"{type(model).__name__} without it; save the whole model"
            )
