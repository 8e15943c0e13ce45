"""The last line of `quip-torch quantize`: how far the model moved, and what to try next."""

from pathlib import Path

from quip_torch.base.options import Options
from quip_torch.base.report import Report
from quip_torch.cli.arguments import BITS

# KL divergence in nats a token. docs/command-line.md says how these were set.
NOTICEABLE_FROM = 0.1
RUINOUS_FROM = 0.4


def verdict(report: Report, options: Options, text: Path | None, is_multimodal: bool) -> str:
    """`text` is the file that the sequences came from, unless the model wrote them."""
    if report.held_out is None or (divergence := report.held_out.divergence) is None:
        return "No verdict: no sequence was held out. It needs more text than --sequences takes."
    count = report.held_out.batches
    sequences = f"{count} held-out sequence{'s' * (count != 1)} of {text or 'its own samples'}"
    if is_multimodal:
        sequences += " (text alone, with no image or sound)"
    moved = f"The model moved by a KL divergence of {divergence:.3f} on {sequences}"
    if divergence < NOTICEABLE_FROM:
        return f"{moved}, which is small: it should behave much like the original."
    if divergence < RUINOUS_FROM:
        return f"{moved}, which is noticeable: expect some errors. {_advice(report, options)}"
    return f"{moved}, which is ruinous: expect many errors. {_advice(report, options)}"


def _advice(report: Report, options: Options) -> str:
    """The remedies that the run has not used, with those first that cost no bytes."""
    remedies = []
    if not any(layer.codebook == "trellis" for layer in report.layers):
        remedies.append("the default recipe and codebook")
    elif options["recipe"] == "default":
        remedies.append("--recipe best")
    if options["head_bits"] != 0:
        remedies.append("leaving out --head-bits")
    if options.get("size"):
        remedies.append("a larger size")
    elif wider := [bits for bits in BITS if bits > options["bits"]]:
        remedies.append(f"--bits {wider[0]}")
    else:
        remedies.append("--skip for the layers with the largest errors above")
    return f"Try {', or '.join(remedies)}."
