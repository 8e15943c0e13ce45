import re
import subprocess

import pytest
import quip_torch
import safetensors.torch
import torch
from nets import Language, is_unchanged, mlp, rows, snapshot, tokens
from torch import nn


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.fixture
def saved(path):
    model = Language()
    quip_torch.quantize(model, tokens(), skip=["body.0"])
    quip_torch.save(model, path)
    return model


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("skip", [[], ["head"]])
def test_a_fresh_model_gives_the_same_outputs(path, device, skip):
    model, ids = Language(), tokens()
    quip_torch.quantize(model, ids, skip=skip)
    quip_torch.save(model, path)
    with torch.device(device):
        fresh = Language()
    quip_torch.load(fresh, path)
    assert fresh(ids[0]).equal(model(ids[0]))
    assert not skip or fresh.head.weight is fresh.embedding.weight


def test_a_quantized_model_loads_another_width(saved, path):
    other, ids = Language(), tokens()
    quip_torch.quantize(other, ids, bits=3, head_bits=2, skip=["body.0"])
    assert quip_torch.load(other, path)(ids[0]).equal(saved(ids[0]))


def test_the_safetensors_library_reads_and_writes_the_same_files(saved, path):
    tensors = safetensors.torch.load_file(path)
    assert tensors.pop("nonpersistent/gain").equal(saved.gain)
    assert is_unchanged(saved, tensors)
    other = path.with_name("other.safetensors")
    safetensors.torch.save_file(tensors, other)
    assert is_unchanged(quip_torch.load(Language(), other), tensors)


def test_no_dense_or_repeated_weight_is_in_the_file(path):
    layer = nn.Linear(1024, 1024)
    model = nn.Sequential(layer, layer)
    quip_torch.quantize(model, rows(1, 1024))
    quip_torch.save(model, path)
    assert 256 * 1024 < path.stat().st_size < 275 * 1024


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "it is empty"),
        (lambda data: data[:100], "it is cut short in its header"),
        (lambda data: data[:-1], "tensor 'head.codes' is cut short"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "tensor 'head.codes' does not match"),
        (lambda data: data.replace(b'"BF16"', b'"F16" ', 1), "tensor '.*' does not match"),
        (lambda data: b"PK\3\4" + data, "it is a file of another kind"),
    ],
)
def test_a_damaged_file_is_refused(saved, path, damage, cause):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"{re.escape(str(path))}': {cause}"):
        quip_torch.load(Language(), path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda model: model.body.append(nn.LayerNorm(32)), "it has no tensor 'body.4.weight'"),
        (lambda model: model.body.__setitem__(2, nn.ReLU()), "model has no tensor 'body.2.bias'"),
        (lambda model: model.body.__setitem__(2, nn.LayerNorm(8)), r"has shape \[64\], and the"),
        (lambda model: model.body.__setitem__(3, nn.Linear(8, 8)), r"'body.3' has shape \[32, 64"),
        (lambda model: model.body.__setitem__(3, nn.ReLU()), "in the model it is a ReLU"),
    ],
)
def test_a_model_that_does_not_fit_stays_as_it_was(saved, path, change, cause):
    model = Language()
    change(model)
    before = snapshot(model)
    with pytest.raises(ValueError, match=f"must fit the model, got .*{cause}"):
        quip_torch.load(model, path)
    assert is_unchanged(model, before)


def test_an_altered_second_name_is_refused(path):
    def make():
        layers = [nn.Linear(4, 4, bias=False) for _ in range(2)]
        return nn.Sequential(*layers, layers[0])

    quip_torch.save(make(), path)
    path.write_bytes(path.read_bytes().replace(rb":\"0.weight", rb":\"1.weight"))
    with pytest.raises(ValueError, match="tensor '2.weight' does not match its checksum"):
        quip_torch.load(make(), path)


def test_a_tied_embedding_is_not_saved_without_its_head(saved, path):
    with pytest.raises(ValueError, match="must hold the head that '0' is tied to"):
        quip_torch.save(nn.Sequential(saved.embedding), path)


def test_an_unknown_version_is_refused(saved, path):
    saved.head.header[0] = 99
    quip_torch.save(saved, path)
    with pytest.raises(ValueError, match="layer 'head': .* but the layer has version 99"):
        quip_torch.load(Language(), path)


def test_a_failed_save_leaves_the_old_file(saved, path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="tensor '0.bias' must be an ordinary one with data"):
        quip_torch.save(mlp().to("meta"), path)
    with pytest.raises(RuntimeError, match="path must be a file that can be written"):
        quip_torch.save(saved, path / "inside")
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_a_dense_recurrent_layer_loads_on_the_meta_device(path, kind):
    model, x = nn.Sequential(nn.Linear(32, 32), kind(32, 32)), rows()[0]
    quip_torch.quantize(model, x)
    quip_torch.save(model, path)
    with torch.device("meta"):
        empty = nn.Sequential(nn.Linear(32, 32), kind(32, 32))
    assert quip_torch.load(empty, path)(x)[0].equal(model(x)[0])


def test_an_absent_optional_entry_counts_as_empty(saved, path):
    tensors = {name: tensor for name, tensor in snapshot(saved).items() if tensor.numel()}
    safetensors.torch.save_file(tensors, path)
    other, ids = Language(), tokens()
    quip_torch.quantize(other, ids, recipe="paper", skip=["body.0"])
    other.load_state_dict(tensors)
    for model in (other, quip_torch.load(Language(), path)):
        assert model(ids[0]).equal(saved(ids[0]))


def test_a_dense_checkpoint_makes_a_quantized_model_dense(saved, path):
    dense, ids = Language(), tokens()[0]
    quip_torch.save(dense, path)
    assert quip_torch.load(saved, path)(ids).equal(dense(ids))
    assert saved.head.weight is saved.embedding.weight


class Net(nn.Module):
    """The model of examples/swap_linear."""

    def __init__(self):
        super().__init__()
        self.up, self.down = nn.Linear(256, 1024), nn.Linear(1024, 256)

    def forward(self, x):
        return x + self.down(nn.functional.gelu(self.up(x)))


@pytest.mark.parametrize("quantized_in_python", [True, False])
def test_cpp_and_python_share_checkpoints(build, path, quantized_in_python):
    model, from_cpp = Net(), path.with_name("cpp.safetensors")
    if quantized_in_python:
        quip_torch.quantize(model, rows(2, 256))
    quip_torch.save(model, path)
    printed = subprocess.check_output([build / "swap_linear", from_cpp, path], text=True)
    in_cpp = torch.tensor([float(word) for word in printed.split("ones:")[1].split()[:4]])

    loaded = quip_torch.load(Net(), from_cpp)
    assert isinstance(loaded.up, quip_torch.QuIPLinear)
    assert loaded(torch.ones(256))[:4].equal(in_cpp)
    assert is_unchanged(loaded, model.state_dict()) == quantized_in_python
