"""The last line of `quip-torch quantize`."""

from pathlib import Path
from types import SimpleNamespace

import pytest
from quip_torch.cli.verdict import NOTICEABLE_FROM, RUINOUS_FROM, verdict

DEFAULTS = {"bits": 2, "head_bits": 0, "recipe": "default"}


def line(divergence, codebook="trellis", text=None, is_multimodal=False, **options):
    layers = [SimpleNamespace(codebook=name) for name in (None, "grid", codebook)]
    quality = SimpleNamespace(divergence=divergence, batches=2)
    report = SimpleNamespace(held_out=quality, layers=layers)
    return verdict(report, DEFAULTS | options, text, is_multimodal)


@pytest.mark.parametrize(
    ("run", "data"),
    [
        ({}, "its own samples"),
        ({"text": Path("wiki.txt")}, "wiki.txt"),
        ({"is_multimodal": True}, "its own samples (text alone, with no image or sound)"),
    ],
)
def test_it_says_what_it_was_measured_on(run, data):
    assert f" on 2 held-out sequences of {data}, which" in line(0, **run)


@pytest.mark.parametrize(
    ("divergence", "band"),
    [
        (0, "small"),
        (NOTICEABLE_FROM, "noticeable"),
        (RUINOUS_FROM, "ruinous"),
        (float("inf"), "ruinous"),
        (float("nan"), "ruinous"),
    ],
)
def test_it_names_the_band_and_advises_unless_the_move_is_small(divergence, band):
    assert f"which is {band}:" in line(divergence)
    assert ("Try" in line(divergence)) == (band != "small")


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "--recipe best, or --bits 3"),
        ({"codebook": "grid", "bits": 3.5}, "the default recipe and codebook, or --bits 4"),
        ({"head_bits": 2}, "--recipe best, or leaving out --head-bits, or --bits 3"),
        ({"recipe": "best", "size": 10**8}, "a larger size"),
        ({"recipe": "best", "bits": 4}, "--bits 6"),
        ({"recipe": "best", "bits": 8}, "--skip for the layers with the largest errors above"),
    ],
)
def test_it_advises_what_the_run_has_not_used(options, advice):
    assert line(RUINOUS_FROM, **options).endswith(f"Try {advice}.")
