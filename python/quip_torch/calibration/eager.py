"""Quantizes an eager model: lends the library its layers, and puts the results in their place."""

import json
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from quip_torch.base import forwards, precision
from quip_torch.base.host import Host, Lent
from quip_torch.base.report import Report
from quip_torch.base.undo import all_or_nothing, borrowed
from quip_torch.calibration import blocks, masks, overwrites, probes, spares, trials, verification
from quip_torch.calibration.batches import Named, call, checksum, copy_of, fitted, without_cache
from quip_torch.calibration.kept_dense import kept_dense
from quip_torch.checkpoint.conversion import convert
from quip_torch.library import ops
from quip_torch.modules import QuIPMatrix, dense, experts
from quip_torch.modules.dense import Matrix
from quip_torch.modules.state import ENTRIES, named_state

_ADVICE = (
    "; if a batch holds more than the model's arguments, such as labels, say how to run it, as in "
    "forward=lambda model, batch: model(batch[0])"
)


def _require_dense(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, QuIPMatrix):
            raise ValueError(
                f"quip: the model must be dense, got one whose layer '{name}' is already quantized"
            )


def _needed(asked: list[nn.Module]) -> dict[Tensor, str]:
    """The first parameter of each of these modules that quantizing might leave with none."""
    reason = "the model asks a module for a parameter, and that would have none left"
    return {
        parameter: reason
        for module in asked
        if all(dense.matrices_of(each) for each in module.modules() if each._parameters)
        for parameter in list(module.parameters())[:1]
    }


def _find_sites(
    model: nn.Module, habits: trials.Habits, written: Iterable[Tensor]
) -> tuple[dict[Matrix, int], dict[Matrix, Matrix]]:
    """The matrices that own their weights, numbered, and the owner of each other one."""
    matrices = [matrix for module in model.modules() for matrix in dense.matrices_of(module)]
    matrices += habits.loose
    reasons = _needed(habits.asked) | kept_dense(model)
    changing = dict.fromkeys(written, "the model writes to it as it runs")
    for index, matrix in enumerate(matrices):
        parameter: Any = matrix.module._parameters.get(matrix.parameter)
        if reason := reasons.get(parameter) or matrix.obstacle or changing.get(parameter):
            matrices[index] = replace(matrix, obstacle=reason)
    # A linear layer owns what it shares, so that a tied embedding reads the head.
    lenders = dense.lenders(sorted(matrices, key=lambda matrix: bool(matrix.child)), matrices)
    owners = [matrix for matrix in matrices if matrix not in lenders]
    return {matrix: site for site, matrix in enumerate(owners)}, lenders


def _call_every_layer(stack: ExitStack, model: nn.Module) -> None:
    """Turns off torch's fused transformer layers and compiled code, which bypass the probes."""
    stack.callback(
        torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
    )
    torch.backends.mha.set_fastpath_enabled(False)
    for module in model.modules():
        slot = forwards.slot(module)
        if eager := getattr(vars(module).get(slot), "_quip_eager", None):
            probes.shadow(stack, module, slot, eager)
    if "torch._dynamo" in sys.modules:
        stack.enter_context(torch.compiler.set_stance("force_eager"))


def quantize(
    model: nn.Module,
    batches: list[Any],
    forward: Callable[[Any, Any], Any],
    options: str,
    host: Host,
    preview_stretch: int = 0,
) -> Report:
    """With a `preview_stretch`, it only tells what it would do: see `quantization.preview`."""

    def run(index: int, changes: Mapping[str, Any] | None = None) -> Any:
        batch = named[index].replaced(changes or {})
        try:
            return forward(callee, copy_of(batch))
        except Exception as error:
            has_parts = isinstance(batch, tuple | list | dict) and len(batch) > 1
            raise RuntimeError(
                f"quip: the model failed on batch {index}: {type(error).__name__}: {error}"
                + (_ADVICE if has_parts and forward is call and index == 0 else "")
            ) from error

    def first_run() -> None:
        with writes:
            if named:
                run(0)

    def traceless_run() -> object:
        with borrowed(model), overwrites.undone(model) as again, again:
            return trials.quietly(lambda: named and run(0))

    def rows_of(index: int, changes: Mapping[str, Any]) -> masks.Rows:
        return trials.input_rows(sites, lambda: run(index, changes))

    _require_dense(model)
    fields = json.loads(options)
    callee = without_cache(model, batches) if forward is call else model
    named = [
        Named(model, forward, fitted(model, batch) if forward is call else batch)
        for batch in batches
    ]
    has_decoder = bool(getattr(getattr(model, "config", None), "is_encoder_decoder", False))
    paths = {module: path for path, module in model.named_modules()}
    others = dict(model.named_parameters())
    with ExitStack() as settings, ExitStack() as calibration:
        was_compiler_absent = "torch._dynamo" not in sys.modules
        _call_every_layer(settings, model)
        settings.callback(experts.route_flat_experts, model)
        experts.route_flat_experts(model, experts.routed_with_spares)
        calibration.enter_context(borrowed(model))
        writes = calibration.enter_context(overwrites.undone(model))
        trials.leave_autocast(settings, first_run)
        habits = trials.habits(model, first_run)
        if was_compiler_absent and "torch._dynamo" in sys.modules:
            # The model has imported it, as flex_attention does, and it ran in that trial.
            _call_every_layer(settings, model)
            habits = trials.habits(model, first_run)
        sites, lenders = _find_sites(model, habits, writes.written())
        padding = masks.find([batch.parts for batch in named], len(sites), has_decoder, rows_of)
        tables = [
            each
            for each in (*sites, *lenders)
            if each.role == "embedding" and dense.adapter_of(each.module)
        ]
        matrices = list(sites)
        device = torch.device(fields.get("device") or "cpu")
        travel = blocks.Travel(calibration, device)
        travels = device.type != "cpu" and all(each.is_cpu for each in others.values())
        lent = Lent(
            run,
            lambda block, away: travel.bring(habits.blocks[block], away),
            lambda site: travel.current(matrices[site]),
        )
        probes.divert(calibration, sites, lenders)
        spares.show(calibration, model)
        blocks.divert(calibration, habits.blocks, travel)
        quantized, tensors, texts = ops._quantize_eager(
            calibration.enter_context(host.serve(lent)),
            options,
            [site.name(paths[site.module]) for site in sites] + list(others),
            [site.weight for site in sites] + [other.detach() for other in others.values()],
            [torch.empty(0) if site.bias is None else site.bias for site in sites],
            [site.obstacle for site in sites],
            [site.role for site in sites],
            [sites[lenders.get(table, table)] for table in tables if table.parameter == "weight"],
            len(batches),
            [mask for each in padding.runs for mask in each],
            padding.run_of_site,
            precision.most_value_bytes(model),
            padding.notes,
            len(habits.blocks),
            travels and bool(habits.blocks),
            list(map(checksum, batches)) if habits.blocks and fields.get("work_folder") else [],
            preview_stretch,
        )
        calibration.close()
        if preview_stretch:
            return Report(*texts)

        size = len(ENTRIES)
        states = {
            matrices[site]: named_state(tensors[place * size : (place + 1) * size])
            for place, site in enumerate(quantized)
        }
        predicted = verification.predict(traceless_run, sites, lenders, states)
        with all_or_nothing(model):
            convert(model, states, lenders)
            verification.verify(traceless_run, predicted)
    return Report(*texts)
