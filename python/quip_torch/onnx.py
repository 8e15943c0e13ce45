"""ONNX has no operator for a quantized layer, so an export that meets one is told the way."""

import re
import sys
from collections.abc import Callable
from typing import Any

from quip_torch.import_hook import when_imported
from quip_torch.wrapping import around


def register() -> None:
    when_imported("torch.onnx", lambda: around(sys.modules["torch.onnx"], "export")(_export))


def _export(original: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    refusal = sys.modules["torch.onnx"].OnnxExporterError
    try:
        return original(*arguments, **keywords)
    except refusal as error:
        if not re.search(r"'quip(\.|::)\w+'", str(error)):
            raise
        raise refusal(
            "quip: a model for ONNX must be dense, got a quantized one; "
            "call quip_torch.dequantize(model) first"
        ) from error
