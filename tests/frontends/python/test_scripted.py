"""TorchScript modules in Python: ties, parents, other methods and the caller's modes."""

import copy

import pytest
import quip_torch
import torch
from torch import nn

pytestmark = pytest.mark.skipif(
    not hasattr(torch.jit, "script"), reason="this torch cannot write TorchScript"
)


def quantize(model, batches, **options):
    quip_torch.quantize(model, batches, bits=4, progress=False, **options)
    return model


def layers():
    return torch.jit.script(nn.Sequential(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 32)))


@pytest.mark.parametrize("scripted_first", [False, True])
def test_a_tie_survives_a_cast_and_a_load(scripted_first):
    tokens = torch.randint(200, (8, 32))

    def make():
        net = nn.Sequential(nn.Embedding(200, 32), nn.Linear(32, 32), nn.Linear(32, 200, False))
        net[2].weight = net[0].weight
        if scripted_first:
            return quantize(torch.jit.script(net), [tokens])
        return torch.jit.script(quantize(net, [tokens]))

    model, other = make().double().float(), make()
    model.load_state_dict(other.state_dict())
    assert torch.equal(model(tokens), other(tokens))


def test_a_child_of_a_scripted_parent_is_refused_and_its_copy_is_not():
    parent, x = layers(), torch.randn(99, 32)
    child = getattr(parent, "0")
    with pytest.raises(ValueError, match="quip: model must not be part of another TorchScript"):
        quantize(child, [x])
    assert not torch.equal(quantize(copy.deepcopy(child), [x])(x), child(x))


class Coder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = nn.Linear(32, 32), nn.Linear(32, 32)

    @torch.jit.export
    def encode(self, x, gain: float = 2.0, shift: float = 0.0):
        return self.encoder(x * gain + shift)

    @torch.jit.export
    def decode(self, x):
        return self.decoder(x)


def test_a_forward_may_call_any_methods():
    model, x = torch.jit.script(Coder()), torch.randn(200, 32)
    with pytest.raises(ValueError, match="own compiled methods, got 'encoder'"):
        quantize(model, [x], forward=lambda model, batch: model.encoder(batch))
    with pytest.raises(ValueError, match="forward must call a method of the model"):
        quantize(model, [x], forward=lambda model, batch: None)
    quantize(model, [x], forward=lambda model, batch: model.decode(model.encode(batch, shift=5.0)))
    centre = model.encoder.weight_centre.float()
    assert torch.cosine_similarity(centre, 2 * x.mean(0) + 5, 0) > 0.99999
    assert model.decoder.weight_codes.numel() > 0


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_neither_changes_the_codes_nor_stays(mode):
    model, x = layers(), torch.randn(99, 32)
    plain = quantize(copy.deepcopy(model), [x])
    with mode():
        quantize(model, [x])
    assert torch.equal(model(x), plain(x))
    assert not any(buffer.is_inference() for buffer in model.buffers())
