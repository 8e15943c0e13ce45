"""Python opens the files that releases wrote. They lie in tests/format, and are never changed."""

import copy
import json
import pkgutil
from pathlib import Path

import pytest
import quip_torch
import torch
import transformers
from torch import nn
from transformers import AutoModelForCausalLM

FILES = Path(__file__).parents[1] / "format"
LATEST = torch.ops.quip.quantize_linear(torch.eye(2), None, torch.eye(2))[1][0]
VERSIONS = [1, *range(3, LATEST + 1)]  # Version 2 only added bands.


def assert_near(output, recorded):
    # Kernels differ in the last bit of a float, which can move an activation by one int8 step.
    assert (output - recorded).abs().max() < 0.01 * recorded.abs().max()


class SavedNet(nn.Module):
    """As in saved_net.h."""

    def __init__(self):
        super().__init__()
        self.two_bits, self.three_bits = nn.Linear(37, 24), nn.Linear(24, 20)
        self.four_bits, self.dense = nn.Linear(20, 8), nn.Linear(8, 4)
        self.register_buffer("example", torch.zeros(3, 37))
        self.register_buffer("recorded", torch.zeros(3, 4))

    def forward(self, x):
        return self.dense(self.four_bits(self.three_bits(self.two_bits(x).tanh()).tanh()).tanh())


def test_every_versions_checkpoint_gives_its_recorded_output():
    for version in VERSIONS:
        net = quip_torch.load(SavedNet(), FILES / f"v{version}-checkpoint.safetensors")
        assert net.three_bits.bits == 3
        assert_near(net(net.example), net.recorded)


@pytest.mark.parametrize("version", range(2, LATEST + 1))
def test_a_banded_head_gives_its_recorded_output(version):
    net = nn.ModuleDict({"head": nn.Linear(37, 200)})
    net.register_buffer("example", torch.zeros(3, 37))
    net.register_buffer("recorded", torch.zeros(3, 200))
    quip_torch.load(net, FILES / f"v{version}-bands.safetensors")
    assert_near(net.head(net.example), net.recorded)


def test_a_layer_of_version_1_can_be_read_written_to_and_made_dense():
    """It takes its whole centre off each input, so its stored bias is not the dense one."""
    net = quip_torch.load(SavedNet(), FILES / "v1-trellis.safetensors")
    layer, x = net.two_bits, net.example
    before = layer(x)
    assert_near(x @ layer.dequantize().T + layer.bias, before)
    assert_near(nn.functional.linear(x, layer.weight) + layer.bias, before)
    assert_near(quip_torch.dequantize(copy.deepcopy(net))(x), net.recorded)
    layer.bias.data += 1
    with pytest.warns(UserWarning, match="rounded without calibration"):
        layer.weight.data += 0.1
    expected = before + 1 + 0.1 * x.sum(1, keepdim=True)
    assert (layer(x) - expected).norm() < 0.1 * expected.norm()


@pytest.mark.parametrize("mean", [1e-6, 3])
def test_a_layer_of_version_1_that_never_had_a_bias_goes_back_without_one(mean):
    x = torch.randn(200, 64) + mean
    model = nn.Sequential(nn.Linear(64, 64, bias=False))
    quip_torch.quantize(model, [x], centre=False, progress=False)
    model[0].centre = torch.full([64], mean, dtype=torch.bfloat16)
    model[0].out_bias = model[0].dequantize() @ model[0].centre.float() + 0.03 * mean + 0.01
    before = model(x)
    assert (quip_torch.dequantize(model)(x) - before).norm() < 0.03 * before.norm()


def test_every_versions_transformers_folder_gives_its_recorded_output():
    for version in VERSIONS:
        folder = FILES / f"v{version}-transformers"
        recorded = json.loads((folder / "recorded.json").read_text())
        model = AutoModelForCausalLM.from_pretrained(folder)
        logits = model(torch.tensor([recorded["input_ids"]])).logits
        assert_near(logits[0, -1], torch.tensor(recorded["last_logits"]))


@pytest.mark.parametrize("version", [1, 4])
def test_a_mixture_gives_its_recorded_output_however_it_is_loaded(version, tmp_path):
    """Version 1 has a layer for each expert, and two of those are dense."""
    folder = FILES / f"v{version}-mixture"
    recorded = json.loads((folder / "recorded.json").read_text())
    model = AutoModelForCausalLM.from_pretrained(folder)
    model.save_pretrained(tmp_path)
    fresh = type(model)(model.config).eval()
    for each in (
        model,
        AutoModelForCausalLM.from_pretrained(tmp_path),
        quip_torch.load(fresh, folder),
    ):
        logits = each(torch.tensor([recorded["input_ids"]])).logits
        assert_near(logits[0, -1], torch.tensor(recorded["last_logits"]))
    assert quip_torch.dequantize(model).model.layers[0].mlp.experts.down_proj.shape == (4, 32, 16)


@pytest.mark.parametrize(
    ("earlier", "kind"),
    [
        ("report:Report", quip_torch.Report),
        ("host:Progress", quip_torch.Progress),
        ("evaluation.tasks:Question", quip_torch.evaluation.Question),
    ],
)
def test_a_class_is_found_where_a_release_had_it(earlier, kind):
    assert pkgutil.resolve_name(f"quip_torch.{earlier}") is kind


def test_a_pickled_model_gives_its_recorded_output():
    """torch.save of nn.Sequential(embedding, linear, tanh, head), where the head is tied."""
    model = torch.load(FILES / "v1-module.pickle", weights_only=False)
    assert isinstance(model[0], quip_torch.QuIPEmbedding) and model[0].head is model[3]
    assert [model[index].header_values[1] for index in (1, 3)] == [1, 0]  # Both codebooks.
    assert_near(model(model.example), model.recorded)
    # It is as usable as a new one.
    model.load_state_dict(model.state_dict())
    assert_near(copy.deepcopy(model).double()(model.example), model.recorded)
    assert "bits=3" in repr(model)


def test_a_pickled_transformers_model_gives_its_recorded_output(tmp_path):
    """A Mixtral with a tied head. It holds the quantizer, and the split experts' forward."""
    path = FILES / "v1-transformers.pickle"
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    assert len([pkgutil.resolve_name(name) for name in names if "quip_torch" in name]) == 5
    if not transformers.__version__.startswith("5.27."):
        pytest.skip("transformers 5.27 wrote it, and other versions need not read its pickles")
    model = torch.load(path, weights_only=False)
    assert_near(model(model.example).logits, model.recorded)
    model.save_pretrained(tmp_path)
    assert_near(
        AutoModelForCausalLM.from_pretrained(tmp_path)(model.example).logits, model.recorded
    )
