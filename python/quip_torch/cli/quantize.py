"""quip-torch quantize"""

import argparse
from contextlib import closing, nullcontext
from pathlib import Path
from typing import cast

from quip_torch.base.host import Bars
from quip_torch.base.options import Options, encode
from quip_torch.base.precision import in_a_fast_type
from quip_torch.calibration.quantization import quantize
from quip_torch.cli import calibration, dense_parts, devices, saving
from quip_torch.cli.companions import Companions
from quip_torch.cli.models import Source
from quip_torch.cli.output import require_outside, whole_folder
from quip_torch.cli.terminal import printable, tell
from quip_torch.cli.verdict import verdict
from quip_torch.language.language_model import as_batches, calibration_length


def run(arguments: argparse.Namespace) -> None:
    # All that can refuse an argument comes before the weights load.
    options = _options(arguments)
    with whole_folder(arguments.output, arguments.overwrite) as folder:
        source = Source(arguments.model)
        source.require_dense()
        inputs = {
            "MODEL": Path(source.name) if Path(source.name).is_dir() else None,
            "--calibration": arguments.calibration,
            "--work-folder": arguments.work_folder,
        }
        require_outside(arguments.output, inputs)
        length = source.length(arguments.length or calibration_length(source.config))
        shares = calibration.Shares.wanted(arguments.sequences, options)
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
            tell(f"The model stays on the CPU, and one layer at a time goes to {arguments.device}")
            options["device"] = arguments.device
        with in_a_fast_type(model) if arguments.dtype == "auto" else nullcontext():
            if tokens is None:
                tell(f"Sampling {sum(shares)} x {length} tokens from the model")
                batches = calibration.sampled(
                    model, source.tokenizer, shares, length, arguments.seed
                )
            else:
                batches = as_batches(tokens, model)
            aim = (
                f"{limit / 1e6:g} MB"
                if (limit := options.get("size"))
                else f"{arguments.bits:g} bits"
            )
            tell(f"Quantizing to {aim} on {len(batches)} x {length} tokens")
            with closing(Bars(log=True)) as bars:
                report = quantize(model, batches, progress=bars, **options)

        saving.save(model, rest, report, folder)
        size = sum(file.stat().st_size for file in folder.rglob("*"))
    print(printable(str(report)), flush=True)
    tell(f"Wrote {arguments.output} ({size / 1e6:.1f} MB)")
    tell(verdict(report, options, arguments.calibration, source.is_multimodal))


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
