"""quip-torch quantize"""

import argparse
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import cast

from torch import Tensor

from quip_torch.base import scratch
from quip_torch.base.host import Bars
from quip_torch.base.options import Options, encode
from quip_torch.base.precision import in_a_fast_type
from quip_torch.base.report import Report
from quip_torch.calibration.quantization import quantize
from quip_torch.cli import calibration, dense_parts, devices, saving
from quip_torch.cli.companions import Companions
from quip_torch.cli.models import Source
from quip_torch.cli.output import Output, require_outside
from quip_torch.cli.plan import describe
from quip_torch.cli.terminal import printable, tell
from quip_torch.cli.verdict import verdict
from quip_torch.language.language_model import (
    LanguageModel,
    as_batches,
    calibration_length,
    experts_per_token,
    start_tokens,
)


def run(arguments: argparse.Namespace) -> None:
    # All that can refuse an argument comes before the weights load.
    options = _options(arguments)
    with ExitStack() as stack:
        output = stack.enter_context(Output(arguments.output, arguments.overwrite))
        source = Source(arguments.model)
        source.require_dense()
        inputs = {
            "MODEL": Path(source.name) if Path(source.name).is_dir() else None,
            "--calibration": arguments.calibration,
            "--work-folder": arguments.work_folder,
        }
        require_outside(arguments.output, inputs)
        length = source.length(arguments.length or calibration_length(source.config))
        shares = calibration.Shares.wanted(arguments.sequences, options, source.config, length)
        tokens = None
        if (path := arguments.calibration) is not None:
            wanted = shares
            tokens, shares = calibration.divide_file(
                path, arguments.field, source.tokenizer, wanted, length
            )
            if shares.calibration < wanted.calibration:
                tell(f"note: {path} fills only {len(tokens)} of {wanted.calibration} sequences")
        options |= shares.as_options()

        devices.require_usable(arguments.device)
        companions = Companions.of(source.name).without(arguments.calibration)
        work = _named_work_folder(arguments) or output.partial.path
        stack.enter_context(scratch.in_folder(work))
        with scratch.on_disk():  # For weights that cannot be mapped as they are stored.
            model = source.load(arguments.dtype)
        rest = saving.Rest(source.weights, companions, source.tokenizer)
        for note in rest.notes():
            tell(note)
        towers = dense_parts.beside_the_text_model(model) if source.is_multimodal else []
        tables = dense_parts.small_tables(model) if arguments.layers is None else []
        options["skip"] = [*arguments.skip, *tables, *towers]
        if devices.has_room_to_quantize(model, arguments.device):
            model.to(arguments.device)
        else:
            tell(f"The model stays on the CPU, and one block at a time goes to {arguments.device}")
            options["device"] = arguments.device

        with in_a_fast_type(model) if arguments.dtype == "auto" else nullcontext():
            if arguments.work_folder is None and not arguments.dry_run:
                text = None if tokens is None else tokens.tolist()
                job = source.digest(model.dtype, arguments.device, options, shares, length, text)
                work = output.partial.work_folder(job)
            if not options.get("diagnostics"):  # A work folder does not keep them.
                options["work_folder"] = work
            plan = describe(
                model,
                options,
                shares,
                length,
                samples=tokens is None,
                carried_bytes=sum(each.nbytes for each in source.weights.extra.values()),
                device=arguments.device,
            )
            if arguments.dry_run:
                return print(printable(plan))
            tell(plan)
            if tokens is None:
                with devices.running_blocks(model, options.get("device")):
                    tokens = calibration.sampled(
                        model, source, shares, length, arguments.seed, work
                    )
            report = _quantize(model, source, tokens, shares, options)

        saving.save(model, rest, report, output.folder)
        size = sum(file.stat().st_size for file in output.folder.rglob("*"))
        output.finish()
    print(printable(str(report)), flush=True)
    tell(f"Wrote {arguments.output} ({size / 1e6:.1f} MB)")
    tell(verdict(report, options, arguments.calibration, source.is_multimodal))


def _named_work_folder(arguments: argparse.Namespace) -> Path | None:
    if arguments.work_folder is None or arguments.dry_run:
        return None
    try:
        arguments.work_folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"--work-folder must be a folder that can be written, got {arguments.work_folder}: "
            f"{error.strerror}"
        ) from error
    return cast(Path, arguments.work_folder)


def _quantize(
    model: LanguageModel,
    source: Source,
    tokens: Tensor,
    shares: calibration.Shares,
    options: Options,
) -> Report:
    aim = f"{size / 1e6:g} MB" if (size := options.get("size")) else f"{options['bits']:g} bits"
    tell(f"Quantizing to {aim} on {len(tokens)} x {tokens.size(1)} tokens")
    batches = as_batches(tokens, model)
    # A text that always starts with one token has no other openings.
    if experts_per_token(source.config) and not start_tokens(source.tokenizer):
        openings = calibration.openings(tokens[: shares.calibration]).to(model.device)
        batches.insert(1, batches[0] | {"input_ids": openings})
    with closing(Bars(estimates=False)) as bars:
        return quantize(model, batches, progress=bars, **options)


def _options(arguments: argparse.Namespace) -> Options:
    flags = ("bits", "head_bits", "recipe", "codebook", "seed", "work_folder")
    fields = {name: getattr(arguments, name) for name in flags}
    fields |= {"skip": arguments.skip, "layer_bits": dict(arguments.layer_bits)}
    fields["device"] = None  # That depends on the model's size.
    fields["layers"] = arguments.layers or "all"
    others = {name.replace("-", "_"): value for name, value in arguments.set}
    for name in sorted(fields.keys() & others.keys()):
        raise ValueError(f"--set does not take {name}; use --{name.replace('_', '-')}")
    options = cast(Options, fields | others)
    encode(options)
    return options
