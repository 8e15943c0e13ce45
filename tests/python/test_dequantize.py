"""The way back to dense layers, and writes to quantized ones."""

import copy
import io
import pickle

import pytest
import quip_torch
import torch
from kinds import CASES, Tied, ids
from nets import is_unchanged, mlp, relative_error, rows, snapshot
from onnx import reference
from quip_torch import QuIPLinear
from torch import nn

ROUNDED = "new weights are rounded without calibration"


def quantized_case(name, **options):
    build, arguments, _ = CASES[name]
    model = build().eval()
    quip_torch.quantize(model, [arguments()], **{"layers": "all", "bits": 8} | options)
    return model, arguments()


@pytest.fixture
def layer():
    return QuIPLinear.from_linear(nn.Linear(64, 48), torch.randn(300, 64) + 1)


@pytest.mark.parametrize("name", CASES)
def test_every_kind_gets_back_its_class_its_parameters_and_its_ties(name):
    model, inputs = quantized_case(name)
    expected, fresh = model(*inputs), CASES[name][0]().eval()
    assert quip_torch.dequantize(model) is model
    assert relative_error(model(*inputs), expected) < 0.03
    assert repr(model) == repr(fresh)
    assert sum(p.numel() for p in model.parameters()) == sum(p.numel() for p in fresh.parameters())
    fresh.load_state_dict(model.state_dict())
    assert fresh(*inputs).equal(pickle.loads(pickle.dumps(model))(*inputs))
    assert quip_torch.quantize(model, [inputs], layers="all").quantized.layers > 0


def test_a_layer_that_had_no_bias_keeps_its_mean_output():
    x = torch.randn(500, 64) + 3
    layer = QuIPLinear.from_linear(nn.Linear(64, 48, bias=False), x, bits=2)
    expected = layer(x)
    assert quip_torch.dequantize(layer).bias is None
    assert relative_error(layer(x).mean(0), expected.mean(0)) < 2e-3
    assert relative_error(layer(x), expected) < 0.02


@pytest.mark.parametrize("part", ["head", "embedding"])
def test_one_side_of_a_tie_may_be_made_dense_alone(part):
    model, (inputs,) = Tied(), ids()
    quip_torch.quantize(model, inputs, bits=8)
    expected = model(inputs)
    quip_torch.dequantize(getattr(model, part))
    assert relative_error(model(inputs), expected) < 0.03


@pytest.mark.filterwarnings("ignore")
def test_onnx_names_the_way_and_takes_the_dense_model():
    model, x = mlp().eval(), rows()[0]
    quip_torch.quantize(model, x)
    expected = model(x)
    with pytest.raises(torch.onnx.OnnxExporterError, match=r"quip_torch.dequantize\(model\)"):
        torch.onnx.export(model, (x,), verbose=False)
    program = torch.onnx.export(quip_torch.dequantize(model), (x,), verbose=False, optimize=False)
    (actual,) = reference.ReferenceEvaluator(program.model_proto).run(None, {"input": x.numpy()})
    assert relative_error(torch.from_numpy(actual), expected) < 0.03


@pytest.mark.parametrize(
    "write",
    [
        lambda layer: layer.weight[3].zero_(),
        lambda layer: layer.weight.data[3, 4:].fill_(1),
        lambda layer: layer.weight.detach().t().view(64, -1).add_(1),
        lambda layer: layer.weight.T[0].zero_(),
        lambda layer: layer.weight.chunk(2)[1].mul_(2),
        lambda layer: layer.weight.data.normal_(),
        lambda layer: layer.weight.requires_grad_(),
        lambda layer: layer.bias.data.__setitem__(3, -1e9),
        lambda layer: nn.init.kaiming_uniform_(layer.weight),
        lambda layer: nn.functional.relu(layer.bias, inplace=True),
        lambda layer: torch.add(torch.ones(48), 1, out=layer.bias),
        lambda layer: torch._foreach_mul_([layer.weight], 2),
        lambda layer: setattr(layer, "weight", nn.Parameter(torch.ones(48, 64))),
        lambda layer: setattr(layer, "bias", None),
        lambda layer: setattr(layer.weight, "data", torch.ones(50, 64)),
        lambda layer: layer.load_state_dict(nn.Linear(64, 48).state_dict(), strict=False),
    ],
)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_write_that_cannot_take_effect_is_refused(layer, write, mode):
    before = snapshot(layer)
    with mode(), pytest.raises(RuntimeError, match="are fixed, got .*quip_torch.dequantize"):
        write(layer)
    assert is_unchanged(layer, before)


def test_values_can_be_read_kept_and_trained_elsewhere(layer):
    values = layer.dequantize()
    with pytest.raises(ValueError, match="read-only"):
        layer.weight.detach().numpy()[0] = 1
    torch.save(layer.weight.data, file := io.BytesIO())
    for kept in (torch.load(io.BytesIO(file.getvalue())), copy.deepcopy(layer.weight.data)):
        assert type(kept) is torch.Tensor and kept.equal(values)

    other = nn.Linear(64, 48)
    other.weight, other.bias.data = nn.Parameter(layer.weight.data), layer.bias.data
    other(torch.ones(64)).sum().backward()
    torch.optim.SGD(other.parameters(), lr=1).step()
    assert copy.deepcopy(other).weight.equal(values - 1) and layer.dequantize().equal(values)


def test_a_new_bias_is_exact(layer):
    x = torch.randn(9, 64)
    before = layer(x)
    layer.bias.data += torch.arange(48)
    torch.testing.assert_close(layer(x), before + torch.arange(48), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("functional", "out.weight"),
        ("loose", "down"),
        ("linear subclass", "0.weight"),
        ("embedding", "0.weight"),
        ("conv2d", "0.weight"),
        ("conv subclass", "0.weight"),
        ("lstm", "inner.weight_hh_l0"),
    ],
)
def test_a_whole_new_weight_is_rounded_again(name, path):
    model, inputs = quantized_case(name)
    dense = quip_torch.dequantize(copy.deepcopy(model))
    owner, _, leaf = path.rpartition(".")
    change = torch.randn_like(dense.get_parameter(path)) * dense.get_parameter(path).detach().std()
    dense.get_parameter(path).data += change
    with pytest.warns(UserWarning, match=ROUNDED) as caught:
        getattr(model.get_submodule(owner), leaf).data += change
    assert len(caught) == 1
    assert relative_error(model(*inputs), dense(*inputs)) < 0.03


def test_a_change_far_smaller_than_a_step_of_the_codes_is_not_rounded_away():
    layer = QuIPLinear.from_linear(nn.Linear(256, 256), torch.randn(999, 256), bits=4)
    before = layer.dequantize()
    change = 0.02 * before.std() * torch.randn_like(before)
    with pytest.warns(UserWarning, match=ROUNDED):
        layer.weight.data = before + change
    kept = ((layer.dequantize() - before) * change).sum() / change.square().sum()
    assert layer.bits == 4 and kept == pytest.approx(1, abs=0.1)
