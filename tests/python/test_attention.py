"""The attention on which a dense model writes its samples and is calibrated."""

import pytest
import torch
from quip_torch.base.attention import QuickAttention
from torch.nn.functional import scaled_dot_product_attention as attention

TOLERANCES = {torch.float32: 1e-3, torch.float16: 3e-3, torch.bfloat16: 2e-2}


def worst(actual, expected):
    return (actual - expected).abs().max() / expected.abs().max()


def parts(queries, positions, width, group, dtype):
    """The keys and values are views of a cache with room to spare."""
    query = torch.randn(2, queries, 2 * group, width).to(dtype).transpose(1, 2)
    return query, *torch.randn(2, 2, 2, positions + 5, width).to(dtype)[..., :positions, :]


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(("tokens", "width", "group"), [(2, 8, 1), (129, 48, 3), (300, 20, 1)])
def test_a_whole_text_and_its_gradients_match_float64(tokens, width, group, dtype):
    narrow = [each.requires_grad_() for each in parts(tokens, tokens, width, group, dtype)]
    wide = [each.detach().double().requires_grad_() for each in narrow]
    options = {"is_causal": True, "enable_gqa": True, "scale": 0.3}
    expected = attention(*wide, **options)
    with QuickAttention():
        actual = attention(*narrow, **options)
    assert "WithGradient" in actual.grad_fn.next_functions[0][0].name()
    assert actual.dtype == dtype and worst(actual, expected) < TOLERANCES[dtype]
    slope = torch.randn_like(actual)
    gradients = torch.autograd.grad(actual, narrow, slope)
    for got, wanted in zip(gradients, torch.autograd.grad(expected, wide, slope), strict=True):
        assert worst(got, wanted) < TOLERANCES[dtype]


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(("positions", "width", "group"), [(2, 16, 1), (16, 64, 3), (131, 80, 2)])
def test_a_last_token_matches_float64(positions, width, group, dtype):
    narrow = parts(1, positions, width, group, dtype)
    actual = torch.ops.quip._attend_causally(*narrow, width**-0.5)
    expected = attention(*(each.double() for each in narrow), enable_gqa=True)
    assert worst(actual, expected) < TOLERANCES[dtype]


@pytest.mark.parametrize(
    ("queries", "width", "options"),
    [
        (9, 16, {}),
        (4, 16, {"is_causal": True}),
        (1, 16, {"is_causal": True}),
        (1, 20, {}),
        (1, 16, {"attn_mask": torch.arange(9)[None] > 3}),
    ],
)
def test_any_other_attention_is_left_to_torch(queries, width, options):
    given = parts(queries, 9, width, 1, torch.float32)
    with QuickAttention():
        actual = attention(*given, **options)
    assert actual.equal(attention(*given, **options))
