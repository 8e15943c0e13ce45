"""ONNX has no operator for a quantized layer, so an export that meets one is told the way."""

import re
import sys
from collections.abc import Callable
from typing import Any

from quip_torch.base.wrapping import around

# `from torch import onnx` would fail, since torch names it only once its import has ended.
onnx = sys.modules["torch.onnx"]


@around(onnx, "export")
def _export(original: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return original(*arguments, **keywords)
    except onnx.OnnxExporterError as error:
        if not re.search(r"'quip(\.|::)\w+'", str(error)):
            raise
        raise onnx.OnnxExporterError(
            "quip: a model for ONNX must be dense, got a quantized one; "
            "call quip_torch.dequantize(model) first"
        ) from error
