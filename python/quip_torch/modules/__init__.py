"""The quantized modules. Pickles of earlier releases look for their classes here."""

from torch import nn

from quip_torch.modules.attention import QuIPMultiheadAttention
from quip_torch.modules.bag import QuIPEmbeddingBag
from quip_torch.modules.convolution import QuIPConv1d, QuIPConv2d
from quip_torch.modules.embedding import QuIPEmbedding
from quip_torch.modules.linear import QuIPLinear
from quip_torch.modules.matrix import QuIPMatrix
from quip_torch.modules.quantized import Quantized
from quip_torch.modules.recurrent import QuIPGRU, QuIPLSTM
from quip_torch.modules.stack import QuIPStack
from quip_torch.modules.state import ENTRIES

__all__ = [
    "ENTRIES",
    "QuIPConv1d",
    "QuIPConv2d",
    "QuIPEmbedding",
    "QuIPEmbeddingBag",
    "QuIPGRU",
    "QuIPLSTM",
    "QuIPLinear",
    "QuIPMatrix",
    "QuIPMultiheadAttention",
    "QuIPStack",
    "adopt_heads",
    "holds_quantized",
    "lenders_of",
    "require_heads",
]


def holds_quantized(model: nn.Module) -> bool:
    return any(isinstance(module, Quantized) for module in model.modules())


def lenders_of(module: nn.Module) -> list[nn.Module]:
    """Other modules' layers that stand for this one's weights, as a tied head does."""
    return list(module._quip_lenders().values()) if isinstance(module, Quantized) else []


def adopt_heads(model: nn.Module) -> None:
    """An embedding whose tied head has been replaced becomes the owner of their matrix."""
    modules = set(model.modules())
    for module in [each for each in model.modules() if isinstance(each, Quantized)]:
        for layer in lenders_of(module):
            if layer not in modules and isinstance(layer, QuIPMatrix):
                modules.add(layer)
                module._quip_own(layer)


def require_heads(model: nn.Module) -> None:
    """A tied embedding stores nothing, so a model cannot be saved without that embedding's head."""
    modules = set(model.modules())
    for path, module in model.named_modules():
        if not modules.issuperset(lenders_of(module)):
            raise ValueError(
                f"quip: the model must hold the head that '{path}' is tied to, got a "
                f"{type(model).__name__} without it; save the whole model"
            )
