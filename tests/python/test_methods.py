"""The paper's methods and diagnostics, on a whole model."""

import json

import pytest
import quip_torch
import torch

ROUNDINGS = [
    *("ldlq", "nearest", "stochastic", "ldlq_stochastic", "greedy", "ldlq_greedy", "ldlq_rg"),
    *("clamp_safe", "clamp_safe_stochastic"),
]
METHODS = [
    *({"rounding": r, "processing": p} for r in ROUNDINGS for p in ("incoherence", "baseline")),
    *({"min_max": True}, {"rotate": False}, {"factors": 3}, {"factors": 4}),
]


def network():
    return torch.nn.Sequential(torch.nn.Linear(40, 50), torch.nn.Tanh(), torch.nn.Linear(50, 24))


@pytest.mark.parametrize("method", METHODS, ids=lambda method: "-".join(map(str, method.values())))
def test_every_method_survives_a_save_and_a_load(method, tmp_path):
    model, x = network(), torch.randn(200, 40)
    dense = model(x)
    quip_torch.quantize(model, [x], bits=4, recipe="paper", progress=False, **method)
    assert 0 < (model(x) - dense).norm() < 0.3 * dense.norm()

    quip_torch.save(model, tmp_path / "model.safetensors")
    fresh = network()
    quip_torch.load(fresh, tmp_path / "model.safetensors")
    assert torch.equal(fresh(x), model(x))


def test_diagnostics_come_on_request():
    batches = [torch.randn(200, 40)]
    plain = quip_torch.quantize(network(), batches, progress=False)
    assert [row.diagnostics for row in plain.layers] == [None, None]

    model = network()
    expected = torch.ops.quip.diagnose(model[0].weight, batches[0])
    report = quip_torch.quantize(model, batches, progress=False, diagnostics=True)
    found = report.layers[0].diagnostics
    assert found == json.loads(report.to_json())["layers"][0]["diagnostics"]
    assert list(found) == list(expected)
    for name, value in expected.items():
        assert found[name] == pytest.approx(value.tolist(), rel=1e-4)


def test_the_typed_options_are_the_librarys():
    with pytest.raises(TypeError, match="an option must be one of") as refusal:
        quip_torch.quantize(network(), [], unknown=1)
    listed = str(refusal.value).partition("one of ")[2].partition(", got")[0]
    assert set(listed.split(", ")) == set(quip_torch.Options.__annotations__)
