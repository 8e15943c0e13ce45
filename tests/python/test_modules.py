import copy
import io
import pickle

import pytest
import quip_torch
import torch
from nets import Language, is_unchanged, needs_torchscript, relative_error, snapshot, tokens
from quip_torch import QuIPLinear
from torch import nn


@pytest.fixture
def inputs():
    return torch.randn(200, 60) + 1


@pytest.fixture
def layer(inputs):
    return QuIPLinear.from_linear(nn.Linear(60, 17), inputs, bits=3)


@pytest.fixture
def model():
    model = Language().eval()
    quip_torch.quantize(model, tokens())
    return model


@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("bias", [True, False])
def test_a_layer_computes_what_its_weight_and_bias_say(inputs, recipe, bias):
    linear = nn.Linear(60, 17, bias=bias)
    layer = QuIPLinear.from_linear(linear, inputs, bits=4, recipe=recipe)
    assert isinstance(linear, nn.Linear)
    assert relative_error(layer.dequantize(), linear.weight) < 0.25
    reference = nn.functional.linear(inputs, layer.weight, layer.bias)
    assert (layer(inputs) - reference).abs().max() < 0.02 * reference.abs().max()


def test_the_weight_is_computed_only_when_its_values_are_used(layer, monkeypatch):
    monkeypatch.setattr(layer, "dequantize", lambda: pytest.fail("it was computed"))
    weight = layer.weight
    assert (weight.shape, weight.dtype, weight.device.type) == ((17, 60), torch.float32, "cpu")
    with pytest.raises(RuntimeError, match="weight and bias are fixed, got zero_"):
        weight.zero_()


@pytest.mark.filterwarnings("ignore:To copy construct")
def test_every_way_to_read_the_weight_gives_its_values(layer):
    for read in (torch.tensor, lambda w: torch.as_tensor(w, dtype=torch.double), lambda w: w.data):
        assert read(layer.weight).float().equal(layer.dequantize())


def test_forward_mode_derivatives_are_refused(layer, inputs):
    with pytest.raises(RuntimeError, match="input must have no forward-mode tangent"):
        torch.func.jvp(layer, (inputs,), (inputs,))


def test_a_layer_works_after_torch_func_has_refused_it(layer, inputs):
    fresh = copy.deepcopy(layer)
    with pytest.raises(RuntimeError, match="functorch transforms"):
        torch.func.grad(lambda x: fresh(x).sum())(inputs)
    assert fresh(inputs).equal(layer(inputs))


def test_from_linear_refuses_other_things(inputs):
    with pytest.raises(TypeError, match="linear must be an nn.Linear or a Conv1D, got a ReLU"):
        QuIPLinear.from_linear(nn.ReLU(), inputs)
    with pytest.raises(ValueError, match="inputs must be 8"):
        QuIPLinear.from_linear(nn.Linear(8, 8), inputs)


def test_copies_are_whole_and_independent(model):
    ids = tokens()[0]
    expected = model(ids)
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    model.head.codes.zero_()
    for other in copies:
        assert other.embedding.head is other.head
        assert other(ids).equal(expected)


def test_load_state_dict_takes_a_state_of_another_width(layer, inputs):
    other = QuIPLinear.from_linear(nn.Linear(60, 17), inputs, bits=2, recipe="paper")
    other.load_state_dict(layer.state_dict())
    assert other.bits == 3
    assert other(inputs).equal(layer(inputs))
    assert QuIPLinear(layer.state_dict())(inputs).equal(layer(inputs))

    narrow = QuIPLinear.from_linear(nn.Linear(60, 5), inputs)
    with pytest.raises(ValueError, match=r"has shape \[17, 60\], and the model's has \[5, 60\]"):
        narrow.load_state_dict(layer.state_dict())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_cast_changes_the_output_type_and_not_the_state(model, dtype):
    ids, before = tokens()[0], snapshot(model.head)
    expected = model(ids)
    output = model.to(dtype)(ids)
    assert output.dtype == model.head.dequantize().dtype == dtype
    assert relative_error(output, expected) < 0.03
    assert is_unchanged(model.head, before)
    assert model.head.row_scale.dtype == torch.bfloat16


def test_a_model_moves_to_another_device(model):
    output = model.to("meta", torch.float16)(tokens()[0].to("meta"))
    assert (output.shape, output.dtype, output.is_meta) == ((4, 30, 100), torch.float16, True)


def test_autocast_gives_the_type_that_a_dense_layer_gives(layer, inputs):
    with torch.autocast("cpu"):
        output = layer(inputs.requires_grad_())
    assert output.equal(layer(inputs).bfloat16())
    output.sum().backward()
    assert inputs.grad.dtype == torch.float32


def test_inference_mode(layer, inputs):
    with torch.inference_mode():
        output = layer(inputs)
    assert output.equal(layer(inputs))


def test_the_gradient_is_that_of_the_dequantized_weight(layer, inputs):
    direction = torch.randn(200, 17)
    (gradient,) = torch.autograd.grad(layer(inputs.requires_grad_()), inputs, direction)
    expected = direction.double() @ layer.dequantize().double()
    assert (gradient - expected).abs().max() < 0.01 * expected.abs().max()


def test_the_gradient_has_a_gradient_of_its_own(layer, inputs):
    direction = torch.randn(200, 17, requires_grad=True)
    output = layer(inputs.requires_grad_())
    (gradient,) = torch.autograd.grad(output, inputs, direction, create_graph=True)
    (second,) = torch.autograd.grad(gradient.sum(), direction)
    assert (second - layer.dequantize().sum(1)).abs().max() < 1e-5


@needs_torchscript
@pytest.mark.parametrize("traced", [False, True])
def test_torchscript(model, traced):
    ids, names = tokens()[0], list(model.state_dict())
    module = torch.jit.trace(model, ids) if traced else torch.jit.script(model)
    file = io.BytesIO()
    torch.jit.save(module, file)
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    assert loaded(ids[:2, :7]).equal(model(ids[:2, :7]))
    assert list(model.state_dict()) == names


def test_zero_points_add_no_error_to_that_of_int8_activations():
    # One large weight puts each row's zero point at the grid's end, far from its middle.
    linear = nn.Linear(512, 16, bias=False).requires_grad_(False)
    linear.weight[:, 0] = 1
    # As after a GELU: an outlier sets the int8 step, and many values under half of it share a sign.
    inputs = -0.2 * torch.rand(64, 512)
    inputs[:, 0] = 100
    layer = QuIPLinear.from_linear(
        linear, inputs, bits=4, recipe="paper", processing="baseline", rounding="nearest"
    )
    expected = inputs @ layer.dequantize().t()
    assert ((layer(inputs) - expected).abs() / expected.abs()).max() < 0.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_zero_points_need_no_memory_beside_the_output(inputs, dtype):
    layer = QuIPLinear.from_linear(nn.Linear(60, 64), inputs, recipe="paper", min_max=True)
    many = inputs.repeat(100, 1).to(dtype)
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        output = layer(many)
    taken = sum(max(0, event.self_cpu_memory_usage) for event in profile.function_events)
    assert output.nbytes <= taken < 1.2 * output.nbytes


def test_a_call_sees_every_change_to_the_layers_buffers(layer, inputs):
    def replace():
        layer._buffers["row_scale"] = 2 * layer.row_scale

    def move_memory():
        layer.row_scale.data = 2 * layer.row_scale

    for change in (replace, move_memory, lambda: layer.row_scale.mul_(2)):
        before = layer(inputs)
        change()
        assert not layer(inputs).equal(before)
        assert layer(inputs).equal(
            torch.ops.quip.linear(inputs, layer.state(), layer.header_values)
        )
