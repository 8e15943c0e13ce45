"""6 and 8 bits, which only the grid has."""

import pytest
import quip_torch
import torch
from nets import relative_error
from torch import nn


def error_at(**options):
    torch.manual_seed(0)
    model, batches = nn.Sequential(nn.Linear(96, 64)), torch.randn(3, 200, 96)
    dense = model(batches[0])
    (row,) = quip_torch.quantize(model, list(batches[1:]), **options).layers
    return row, relative_error(model(batches[0]), dense)


@pytest.mark.parametrize(("bits", "error"), [(6, 0.04), (8, 0.014)])
def test_every_option_of_width_takes_them(bits, error):
    for options in ({"bits": bits}, {"layer_bits": {"0": bits}, "codebook": "trellis"}):
        row, found = error_at(**options)
        assert (row.bits, row.codebook) == (bits, "grid")
        assert error / 2 < found < error


def test_a_budget_between_them_takes_the_widest_that_fits():
    assert [error_at(bits=bits)[0].bits for bits in (5.5, 7.5)] == [4, 6]


def test_the_trellis_is_refused_for_a_whole_model_at_those_widths():
    with pytest.raises(ValueError, match="bits of codebook 'trellis' must be 2, 3 or 4, got 6"):
        error_at(bits=6, codebook="trellis")
