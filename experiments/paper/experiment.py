"""The model and the data that all runs share, and one run on them."""

import argparse
import copy
import json
import time
from typing import Any

import quip_torch
import torch
from quip_torch import evaluation
from quip_torch.cli import calibration, evaluate
from quip_torch.cli.models import Source
from quip_torch.language.language_model import LanguageModel, as_batches
from quip_torch.modules.dense import weight_and_bias
from torch import nn

from ..folder import digest
from . import plan


class Experiment:
    def __init__(self, arguments: argparse.Namespace) -> None:
        source = Source(arguments.model)
        source.require_dense()
        self.tokenizer = source.tokenizer
        self.seed = arguments.seed
        length = source.length(arguments.length)
        self.calibration = calibration.from_file(
            arguments.calibration, "text", self.tokenizer, arguments.sequences, length
        )
        self.windows = evaluate.read_windows(
            arguments.text, "text", self.tokenizer, length, arguments.windows
        )
        self.tasks = evaluate.read_tasks(arguments)
        self.dense = source.load("float32", arguments.device)

    def settings(self) -> dict[str, Any]:
        """All that a result depends on but its run, by content: a file may move, or change."""
        return {
            "seed": self.seed,
            "weights": digest(*self.dense.parameters()),
            "calibration": _describe(self.calibration),
            "text": _describe(self.windows),
            **{name: f"{len(each)} questions, {digest(each)}" for name, each in self.tasks.items()},
        }

    def measure(self, run: plan.Run, zero_shot: bool) -> dict[str, Any]:
        result: dict[str, Any] = {}
        model = self.dense
        if run != plan.DENSE:
            packed = copy.deepcopy(self.dense)
            start = time.perf_counter()
            rows = json.loads(self._quantize(packed, run).to_json())["layers"]
            result["seconds"] = time.perf_counter() - start
            result["layers"] = [row for row in rows if row["bits"]]
            if run in plan.HEADLINE:
                result["packed_losses"] = evaluation.window_losses(packed, self.windows).tolist()
            model = self._dequantized(packed)
        result["losses"] = evaluation.window_losses(model, self.windows).tolist()
        if zero_shot:
            for name, questions in self.tasks.items():
                result[name] = evaluation.zero_shot(model, self.tokenizer, questions)
        return result

    def _quantize(self, model: LanguageModel, run: plan.Run) -> quip_torch.Report:
        head = model.get_output_embeddings()
        options: dict[str, Any] = {
            "skip": [name for name, module in model.named_modules() if module is head],
            "seed": self.seed,
            "diagnostics": run == plan.DIAGNOSED,
        }
        options |= plan.COMMON | run
        batches = as_batches(self.calibration, model)
        # The head stays dense, as in the paper, so calibration need not run it.
        return quip_torch.quantize(
            model, batches, forward=lambda model, batch: model.base_model(**batch), **options
        )

    @torch.no_grad()
    def _dequantized(self, packed: LanguageModel) -> LanguageModel:
        """The paper rounds weights alone, while the kernels also round activations to int8."""
        model = copy.deepcopy(self.dense)
        for name, layer in packed.named_modules():
            if isinstance(layer, quip_torch.QuIPLinear):
                target = model.get_submodule(name)
                weight, _ = weight_and_bias(target)
                weight.copy_(layer.dequantize())
                target.bias = None if layer.bias is None else nn.Parameter(layer.bias.clone())
        return model


def _describe(tokens: torch.Tensor) -> str:
    return f"{tokens.shape[0]} x {tokens.shape[1]} tokens, {digest(tokens)}"
