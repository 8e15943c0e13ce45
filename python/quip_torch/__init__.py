"""Runs the layers of a torch model at 2 to 8 bits a weight."""

# First, so that a torch that does not suit the library is named before anything trips over it.
from quip_torch.library import cmake_prefix_path

# isort: split
from quip_torch import integrations, moved
from quip_torch.base.host import Progress
from quip_torch.base.options import Options
from quip_torch.base.report import LayerReport, Quality, Report, Totals, Tuning
from quip_torch.calibration.quantization import quantize
from quip_torch.checkpoint.dequantization import dequantize
from quip_torch.checkpoint.saving import load, save
from quip_torch.generation import compile_forward, compile_generation, export_step
from quip_torch.language import evaluation, language_model, sampling, text
from quip_torch.language.samples import sample_batches
from quip_torch.modules import (
    QuIPConv1d,
    QuIPConv2d,
    QuIPEmbedding,
    QuIPEmbeddingBag,
    QuIPGRU,
    QuIPLinear,
    QuIPLSTM,
    QuIPMatrix,
    QuIPMultiheadAttention,
    QuIPStack,
)

__all__ = [
    "LayerReport",
    "Options",
    "Progress",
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
    "Quality",
    "Report",
    "Totals",
    "Tuning",
    "cmake_prefix_path",
    "compile_forward",
    "compile_generation",
    "dequantize",
    "evaluation",
    "export_step",
    "language_model",
    "load",
    "quantize",
    "sample_batches",
    "sampling",
    "save",
    "text",
]

integrations.register()
moved.register()
