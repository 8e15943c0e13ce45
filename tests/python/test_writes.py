"""Writes that are undone, writes through a tie, and what a write leaves behind."""

import copy
import pickle
import random

import accelerate
import pytest
import quip_torch
import torch
from kinds import CASES
from nets import is_unchanged, needs_torchscript, relative_error, snapshot
from quip_torch import QuIPLinear
from tiny_transformers import batch_for, tiny_model
from torch import nn

pytestmark = pytest.mark.filterwarnings("ignore:quip. new weights are rounded")


def quantized_layer(bits=2, bias=True):
    inputs = torch.randn(512, 64) + 1
    return QuIPLinear.from_linear(nn.Linear(64, 48, bias=bias), inputs, bits=bits), inputs


@pytest.mark.parametrize("seed", range(12))
def test_any_writes_act_as_on_a_dense_layer_and_their_opposites_give_the_codes_back(seed):
    torch.manual_seed(seed)
    choices = random.Random(seed)
    name = choices.choice(["linear subclass", "loose", "embedding", "conv2d", "gru"])
    path = {"loose": "down", "gru": "inner.weight_ih_l0"}.get(name, "0.weight")
    model, inputs = CASES[name][0]().eval(), CASES[name][1]()
    quip_torch.quantize(model, [inputs], layers="all", bits=choices.choice([2, 3, 4, 8]))
    dense, before = quip_torch.dequantize(copy.deepcopy(model)), snapshot(model)
    owner, _, leaf = path.rpartition(".")
    twin = dense.get_parameter(path).data
    sizes = [twin.std() * 10 ** choices.uniform(-3, 0) for _ in range(choices.randint(1, 6))]
    changes = [size * torch.randn_like(twin) for size in sizes]

    for count, change in enumerate(changes, 1):
        twin += change
        getattr(model.get_submodule(owner), leaf).data += change
        # Each rounding to 4 bits adds an independent error of about 0.07.
        assert relative_error(model(*inputs), dense(*inputs)) < 0.11 * count**0.5
    choices.shuffle(changes)
    for change in changes:
        assert not is_unchanged(model, before)
        getattr(model.get_submodule(owner), leaf).data -= change
    assert is_unchanged(model, before)


def test_a_write_that_stays_is_a_state_to_come_back_to():
    layer, _ = quantized_layer()
    layer.weight.data += 0.02 * torch.randn(48, 64)
    kept = snapshot(layer)
    for change in 0.02 * torch.randn(6, 48, 64):
        layer.weight.data += change
        layer.weight.data -= change
    assert is_unchanged(layer, kept)


def test_a_kept_copy_of_the_weight_brings_its_codes_back_and_a_new_bias_stays():
    layer, inputs = quantized_layer()
    weight, before = layer.weight.data.clone(), layer(inputs)
    layer.weight.data *= 3
    layer.bias.data += 5
    layer.weight.data.copy_(weight)
    assert layer.bits == 2
    torch.testing.assert_close(layer(inputs), before + 5)


@pytest.mark.parametrize("share", [0.5, 0.9, 0.95, 1.05])
@pytest.mark.parametrize("is_in_place", [True, False])
def test_undoing_a_part_of_a_write_is_not_taken_for_undoing_it_all(share, is_in_place):
    layer, _ = quantized_layer()
    change = 0.05 * torch.randn(48, 64)
    layer.weight.data += change
    if is_in_place:
        layer.weight.data -= share * change
    else:
        layer.weight.data = layer.weight.data - share * change
    assert layer.bits == 4


def test_a_new_weight_after_a_large_write_is_not_taken_for_the_old_one():
    layer, _ = quantized_layer()
    layer.weight.data *= 1000
    layer.weight.data = weight = 0.07 * torch.randn(48, 64)
    assert relative_error(layer.dequantize(), weight) < 0.12


def test_a_loaded_state_has_no_past():
    (layer, _), (other, _) = quantized_layer(), quantized_layer()
    change = 0.02 * torch.randn(48, 64)
    layer.weight.data += change
    layer.load_state_dict(other.state_dict())
    assert len(pickle.dumps(layer)) < 1.1 * len(pickle.dumps(other))


@needs_torchscript
def test_a_layer_with_a_past_is_scripted_exported_and_pickled():
    layer, inputs = quantized_layer()
    layer.weight.data *= 2
    exported = torch.export.export(layer, (inputs,)).module()
    for other in (torch.jit.script(layer), exported, pickle.loads(pickle.dumps(layer))):
        assert other(inputs).equal(layer(inputs))


@pytest.mark.parametrize("kind", [nn.Linear, nn.Conv1d])
def test_a_replaced_weight_leaves_no_bias_behind(kind):
    is_linear = kind is nn.Linear
    dense = kind(64, 64, bias=False) if is_linear else kind(64, 64, 1, bias=False)
    inputs = torch.randn((2048, 64) if is_linear else (64, 64, 32)) + 1
    layer = copy.deepcopy(dense)
    quip_torch.quantize(layer, inputs, layers="all")
    layer.weight.data = dense.weight.data = 0.07 * torch.randn_like(dense.weight)
    assert relative_error(layer(inputs), dense(inputs)) < 0.08


def test_a_write_to_a_trellis_layer_loses_no_more_than_to_a_grid_layer():
    dense, change = nn.Linear(256, 256, bias=False), 0.002 * torch.randn(256, 256)
    inputs = torch.randn(8192, 256) * torch.logspace(-1, 1, 256) + 1
    errors = {}
    for codebook in ("trellis", "grid"):
        layer = QuIPLinear.from_linear(dense, inputs, bits=4, codebook=codebook)
        layer.weight.data += change
        errors[codebook] = relative_error(layer(inputs), inputs @ (dense.weight + change).T)
    assert errors["trellis"] <= errors["grid"]


def as_quantized(model, _):
    return model


def as_pickled(model, _):
    return pickle.loads(pickle.dumps(model))


def from_pretrained(model, folder):
    model.save_pretrained(folder)
    return type(model).from_pretrained(folder)


def from_checkpoint(model, folder):
    quip_torch.save(model, folder / "model.safetensors")
    with torch.device("meta"):
        empty = tiny_model("bert")
    return quip_torch.load(empty, folder / "model.safetensors")


def from_accelerate(model, folder):
    accelerate.Accelerator().save_model(model, folder)
    return accelerate.load_checkpoint_and_dispatch(tiny_model("bert"), str(folder))


@pytest.fixture
def bert():
    model = tiny_model("bert")
    batch = batch_for(model)
    quip_torch.quantize(model, batch, bits=8)
    return model, batch


@pytest.mark.parametrize(
    "again", [as_quantized, as_pickled, from_pretrained, from_checkpoint, from_accelerate]
)
@torch.no_grad()
def test_a_write_to_a_tied_bias_takes_effect_and_is_saved(bert, again, tmp_path):
    model, batch = bert
    expected = model(**batch).logits
    for _ in range(2):
        model.cls.predictions.bias.data += 3
        model, expected = again(model, tmp_path), expected + 3
        torch.testing.assert_close(model(**batch).logits, expected)
    assert model.state_dict()["cls.predictions.bias"].equal(model.cls.predictions.decoder.bias)


@torch.no_grad()
def test_a_tied_bias_is_loaded_alone_refuses_a_part_and_is_tied_again_when_dense(bert):
    model, batch = bert
    head = model.cls.predictions
    model.load_state_dict({"cls.predictions.bias": torch.full([96], -100.0)}, strict=False)
    assert model(**batch).logits.max() < -50
    with pytest.raises(RuntimeError, match="are fixed, got __setitem__"):
        head.bias[3] = 0
    model.resize_token_embeddings(100, mean_resizing=False)
    assert head.bias is head.decoder.bias and type(head) is type(tiny_model("bert").cls.predictions)
    assert model(**batch).logits[..., :96].max() < -50


def test_a_model_that_accelerate_saved_loads_in_its_own_type(tmp_path):
    model = tiny_model("llama")
    quip_torch.quantize(model, batch_for(model), layers="all")
    accelerate.Accelerator().save_model(model, tmp_path)
    model.config.save_pretrained(tmp_path)
    assert type(model).from_pretrained(tmp_path).dtype == torch.float32


def test_a_model_of_another_method_is_refused_with_the_way_to_make_it_dense():
    model = tiny_model("llama")
    model.config.quantization_config = method = {"quant_method": "fp8"}
    before = snapshot(model)
    with pytest.raises(ValueError, match=r"names 'fp8'; call model.dequantize\(\) first"):
        quip_torch.quantize(model, batch_for(model))
    assert is_unchanged(model, before) and model.config.quantization_config == method
