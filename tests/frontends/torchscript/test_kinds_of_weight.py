"""Attention, embeddings, convolutions and recurrent layers in TorchScript."""

import json

import pytest
import torch
from test_models import error, every_export, freeze, trace, widths
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

# At 8 bits, what is left is the kernels' int8 error. A misplaced row or mask is far above this.
FAITHFUL = ("--bits", 8, "--layers", "all")
TOLERANCE = 0.03
OLD_TORCH = torch.__version__.startswith("1.")


def check(quantize, quip, export, model, inputs, layers):
    """All `layers` matrices are quantized, none keeps a dense copy, and inspect finds them."""
    quantized, rows = quantize(export(model.eval(), inputs), [inputs], *FAITHFUL)
    with torch.no_grad():
        assert 0 < error(quantized(*inputs), model(*inputs)) < TOLERANCE
    attends = any(isinstance(module, nn.MultiheadAttention) for module in model.modules())
    if OLD_TORCH and export is freeze and attends:
        # There freezing leaves branches that slice a nameless matrix, which so stays dense.
        assert any("read by aten::split" in (row["dense_reason"] or "") for row in rows.values())
        return rows
    assert widths(rows) == [8] * layers
    assert not [name for name, tensor in quantized.named_parameters() if tensor.dim() == 2]
    listed = json.loads(quip("inspect", "out.pt", "--json").stdout)["layers"]
    sizes = [
        sorted((row["name"], row["bytes"]) for row in each) for each in (listed, rows.values())
    ]
    assert sizes[0] == sizes[1]
    return rows


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.stack = nn.TransformerEncoder(
            nn.TransformerEncoderLayer(64, 4, 96, batch_first=True), 2
        )
        # Freezing would merge the equal copies that the stack starts with.
        self.stack.layers[1] = nn.TransformerEncoderLayer(64, 4, 96, batch_first=True)

    def forward(self, x, padding):
        return self.stack(x, src_key_padding_mask=padding) * ~padding[:, :, None]


@every_export
def test_an_encoder_with_padding(quantize, quip, export):
    inputs = torch.randn(8, 20, 64), torch.arange(20) >= torch.arange(13, 21)[:, None]
    check(quantize, quip, export, Encoder(), inputs, 12)


def test_a_scripted_encoder_keeps_its_calls(quantize):
    """Inlined, its forward would grow with the depth, and its time to load with the square."""
    inputs = torch.randn(8, 20, 64), torch.arange(20) >= torch.arange(13, 21)[:, None]
    quantized, _ = quantize(torch.jit.script(Encoder().eval()), [inputs], *FAITHFUL)
    for module in (quantized, quantized.stack):
        assert "quip::linear" not in str(module.graph)
        assert "quip::linear" in str(module.inlined_graph)


@pytest.mark.parametrize("norm_first", [False, True])
def test_a_trace_of_the_fused_layer(quantize, quip, norm_first):
    layer = nn.TransformerEncoderLayer(64, 4, 96, batch_first=True, norm_first=norm_first)
    rows = check(quantize, quip, torch.no_grad()(trace), layer, (torch.randn(8, 20, 64),), 6)
    assert "self_attn.k_proj" in rows


@every_export
def test_cross_attention(quantize, quip, export):
    inputs = torch.randn(9, 8, 64), torch.randn(20, 8, 64), torch.ones(9, 9).triu(1) > 0
    check(quantize, quip, export, nn.TransformerDecoderLayer(64, 4, 96), inputs, 10)


class NarrowKeys(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention = nn.MultiheadAttention(64, 4, kdim=48, vdim=48, add_zero_attn=True)

    def forward(self, x, memory):
        return self.attention(x, memory, memory)[0]


@pytest.mark.parametrize("export", [lambda module, _: torch.jit.script(module), trace])
def test_keys_of_another_width(quantize, quip, export):
    if OLD_TORCH and export is not trace:
        pytest.skip("this torch cannot script such an attention")
    check(quantize, quip, export, NarrowKeys(), (torch.randn(9, 8, 64), torch.randn(20, 8, 48)), 4)


class Convolutions(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(100, 64)
        self.flat = nn.Conv1d(20, 48, 3, stride=2, padding=2, dilation=2)
        self.same = nn.Conv2d(48, 40, 3, padding="same", bias=False)
        self.mirrored = nn.Conv2d(40, 40, (3, 2), (1, 2), 1, padding_mode="reflect")

    def forward(self, tokens):
        return self.mirrored(self.same(self.flat(self.embedding(tokens)).unflatten(2, (4, 8))))


@every_export
def test_an_embedding_and_convolutions(quantize, quip, export):
    check(quantize, quip, export, Convolutions(), (torch.randint(100, (8, 20)),), 4)


def test_the_default_and_a_depthwise_convolution_stay_dense(quantize):
    model = nn.Sequential(nn.Conv1d(40, 40, 3), nn.Conv1d(40, 40, 3, groups=40), nn.Linear(64, 64))
    module, x = torch.jit.script(model), torch.randn(8, 40, 68)
    assert quantize(module, x)[1]["0"]["dense_reason"] == "only layers='all' quantizes it"
    quantized, rows = quantize(module, x, *FAITHFUL)
    assert rows["1"]["dense_reason"] == "it is a grouped or depthwise convolution"
    assert error(quantized(x), model(x)) < TOLERANCE


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(64, 48, 2, bidirectional=True, batch_first=True, proj_size=40)
        self.gru = nn.GRU(80, 48)

    def forward(self, x, lengths):
        y, (_, cell) = self.lstm(x)
        packed, _ = self.gru(pack_padded_sequence(y, lengths, True, False))
        return pad_packed_sequence(packed)[0] + cell[-1]


@every_export
def test_an_lstm_and_a_gru_on_packed_sequences(quantize, quip, export):
    check(quantize, quip, export, Recurrent(), (torch.randn(8, 20, 64), torch.arange(13, 21)), 14)


def test_one_recurrent_matrix_may_stay_dense(quantize):
    model, inputs = Recurrent(), (torch.randn(8, 20, 64), torch.arange(13, 21))
    quantized, rows = quantize(torch.jit.script(model), [inputs], *FAITHFUL, "--skip", "*.hh_l0")
    assert widths(rows) == [8] * 12
    assert error(quantized(*inputs), model(*inputs)) < TOLERANCE
