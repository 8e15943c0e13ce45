"""Mixtures of experts, whose weights transformers holds in 3-D stacks."""

import pytest
import quip_torch
import torch
import transformers as hf
from nets import is_unchanged, relative_error, snapshot
from quip_torch import QuIPLinear
from quip_torch.base.precision import in_a_fast_type
from quip_torch.modules.experts import Split
from tiny_transformers import MIXTURE, batch_for, tiny_model
from torch import nn
from transformers.integrations.moe import batched_mm_experts_forward, use_experts_implementation


@pytest.mark.parametrize("has_gate", [True, False])
@pytest.mark.parametrize("is_transposed", [True, False])
def test_split_experts_compute_what_the_stacks_do(has_gate, is_transposed):
    @use_experts_implementation(
        has_gate=has_gate, is_transposed=is_transposed, has_bias=True, has_post_expert_norm=True
    )
    class Experts(nn.Module):
        def __init__(self, config):
            super().__init__()
            self.num_experts, self.act_fn = 5, nn.SiLU()
            first = ("gate_up_proj", 24, 8) if has_gate else ("up_proj", 12, 8)
            for name, rows, columns in (first, ("down_proj", 8, 12)):
                shape = (columns, rows) if is_transposed else (rows, columns)
                setattr(self, name, nn.Parameter(torch.randn(5, *shape)))
                setattr(self, f"{name}_bias", nn.Parameter(torch.randn(5, rows)))

        def _apply_post_expert_norm(self, outputs, experts):
            return outputs * (1 + experts[:, None])

    experts = Experts(hf.MixtralConfig())
    chosen = torch.tensor([[4, 0], [0, 1], [1, 4], [3, 0]])  # No token goes to expert 2.
    arguments = (torch.randn(4, 8), chosen, torch.rand(4, 2))
    expected = batched_mm_experts_forward(experts, *arguments)
    Split(experts)
    torch.testing.assert_close(experts(*arguments), expected, rtol=1e-4, atol=1e-4)


def test_experts_that_no_token_reaches_stay_dense_and_are_listed(tmp_path):
    model = tiny_model("mixtral")
    report = quip_torch.quantize(model, torch.full((1, 8), 5))
    rows = [layer for layer in report.layers if ".experts." in layer.name]
    assert len(rows) == 8
    assert [row.dense_reason for row in rows if not row.bits] == 4 * [
        "no calibration batch reached it"
    ]
    for row in rows:
        layer = model.get_submodule(row.name)
        assert isinstance(layer, QuIPLinear if row.bits else nn.Linear)
        # A view would keep the whole dense stack alive.
        assert row.bits or layer.weight.untyped_storage().nbytes() == layer.weight.nbytes

    batch = batch_for(model)
    model.save_pretrained(tmp_path)
    with torch.device("meta"):
        empty = type(model)(model.config)
    quip_torch.save(model, tmp_path / "own.safetensors")
    quip_torch.load(empty, tmp_path / "own.safetensors")
    for loaded in (empty, hf.AutoModelForCausalLM.from_pretrained(tmp_path)):
        assert loaded(**batch).logits.equal(model(**batch).logits)


def test_skipped_experts_stay_stacked(tmp_path):
    model = hf.MixtralForCausalLM(hf.MixtralConfig(**MIXTURE | {"num_hidden_layers": 2})).eval()
    batch = batch_for(model)
    quip_torch.quantize(model, batch, skip=["model.layers.0.mlp.experts"])
    model.save_pretrained(tmp_path)
    loaded = hf.AutoModelForCausalLM.from_pretrained(tmp_path)
    for each in (model, loaded):
        first, second = (layer.mlp.experts for layer in each.model.layers)
        assert first.down_proj.shape == (4, 32, 48)
        assert all(isinstance(layer, QuIPLinear) for layer in second.down_proj)
    assert loaded(**batch).logits.equal(model(**batch).logits)


def test_a_call_that_fails_puts_the_stacks_back(tmp_path):
    other = hf.MixtralForCausalLM(hf.MixtralConfig(**MIXTURE | {"intermediate_size": 16}))
    quip_torch.quantize(other, batch_for(other))
    other.save_pretrained(tmp_path)

    model = tiny_model("mixtral")
    batch, before, parameters = batch_for(model), snapshot(model), list(model.parameters())
    logits = model(**batch).logits
    with pytest.raises(RuntimeError, match="failed on batch 1"):
        quip_torch.quantize(model, [batch, torch.tensor([[-1]])])
    with pytest.raises(ValueError, match=r"down_proj.0' has shape \[32, 16\]"):
        quip_torch.load(model, tmp_path / "model.safetensors")
    assert is_unchanged(model, before)
    assert all(now is then for now, then in zip(model.parameters(), parameters, strict=True))
    assert model(**batch).logits.equal(logits)
    assert not hasattr(model.config, "quantization_config")


def test_an_expert_is_not_corrected_towards_other_tokens():
    """Once earlier layers are quantized, a router sends an expert other tokens, maybe as many."""
    model = hf.MixtralForCausalLM(hf.MixtralConfig(**MIXTURE, initializer_range=0.2)).eval()
    experts = model.model.layers[0].mlp.experts
    dense = experts.gate_up_proj.detach().clone()
    batches = list(torch.randint(3, 96, (12, 1, 48)))
    quip_torch.quantize(model, batches, bits=4, layer_bits={"*.self_attn": 3})
    for layer, weight in zip(experts.gate_up_proj, dense, strict=True):
        assert relative_error(layer.dequantize(), weight) < 0.2


def test_dense_experts_that_were_split_in_float32_get_their_type_back():
    model = tiny_model("mixtral").half()
    with in_a_fast_type(model):
        assert model.dtype == torch.float32
        quip_torch.quantize(model, [batch_for(model)], skip=["*.down_proj.*"])
    assert type(model.model.layers[0].mlp.experts.down_proj[0]) is torch.nn.Linear
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float16}


def test_bfloat16_is_widened_on_a_system_that_does_not_describe_its_cpu(monkeypatch, tmp_path):
    monkeypatch.setattr("quip_torch.base.precision.CPU_INFO", tmp_path / "absent")
    with in_a_fast_type(model := tiny_model("mixtral").bfloat16()):
        assert model.dtype == torch.float32
