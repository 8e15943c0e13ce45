"""Mixtures of experts, whose weights lie in 3-D parameters."""

import copy
import os
from datetime import timedelta

import peft
import pytest
import quip_torch
import torch
import torch.distributed as dist
import transformers as hf
from nets import is_unchanged, needs_torchscript, relative_error, snapshot
from quip_torch import QuIPLinear, QuIPStack
from quip_torch.base.precision import in_a_fast_type
from test_large import run_ranks
from tiny_transformers import DECODER, MIXTURE, VOCABULARY, batch_for, tiny_model
from torch import nn
from transformers.integrations.moe import use_experts_implementation

ROUTED = DECODER | {"num_experts_per_tok": 2, "initializer_range": 0.1, "pad_token_id": 0}
LATENT = {"kv_lora_rank": 16, "q_lora_rank": 16, "qk_rope_head_dim": 8, "qk_nope_head_dim": 8}
FAMILIES = {
    "mixtral": {"num_local_experts": 4},
    "qwen3_moe": {"num_experts": 4, "moe_intermediate_size": 40},
    "gpt_oss": {"num_local_experts": 4, "head_dim": 16},
    "deepseek_v3": LATENT
    | {"n_routed_experts": 4, "moe_intermediate_size": 40, "first_k_dense_replace": 0}
    | {"n_group": 1, "topk_group": 1, "v_head_dim": 16, "num_key_value_heads": 2},
    # Its router is an nn.Linear.
    "phimoe": {"num_local_experts": 4},
    # It multiplies by torch.bmm.
    "llama4_text": {"num_local_experts": 4, "head_dim": 16, "intermediate_size_mlp": 48},
    # It sorts its rows, and has experts in its attention too.
    "jetmoe": {"num_local_experts": 4, "kv_channels": 16},
}


def mixture(family, **settings):
    config = hf.AutoConfig.for_model(family, **ROUTED | FAMILIES[family] | settings)
    model = hf.AutoModelForCausalLM.from_config(config).eval()
    for name, parameter in model.named_parameters():
        if name.endswith("_proj_bias"):
            parameter.data.normal_(std=0.1)
    return model


def stacks_in(model):
    return [module for module in model.modules() if isinstance(module, QuIPStack)]


def typical_error(actual, expected):
    """The median over tokens, since a few go to other experts at any width."""
    return ((actual - expected).norm(dim=-1) / expected.norm(dim=-1)).median()


class Logits(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, ids):
        return self.model(ids, use_cache=False).logits


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_quantizes_all_its_experts_and_no_router_and_reloads_exactly(family, tmp_path):
    model = mixture(family)
    batch, dense = batch_for(model), copy.deepcopy(model)
    stacks = [name for name, each in model.named_parameters() if each.dim() == 3]
    report = quip_torch.quantize(model, batch, bits=8, guided=True)

    rows = [row for row in report.layers if row.experts]
    assert sorted(row.name for row in rows) == sorted(
        name.removesuffix(".weight") for name in stacks
    )
    assert {(row.bits, row.experts) for row in rows} == {(8, 4)}
    assert sum(row.in_features * row.out_features for row in rows) == sum(
        dense.get_parameter(name).numel() for name in stacks
    )
    routers = [row for row in report.layers if (row.out_features, row.in_features) == (4, 32)]
    assert routers and not any(row.bits for row in routers)
    assert all("tokens than they have inputs" in note for note in report.notes)
    logits = model(**batch).logits
    assert typical_error(logits, dense(**batch).logits) < 0.03

    model.save_pretrained(tmp_path)
    quip_torch.save(model, tmp_path / "own.safetensors")
    torch.save(model, tmp_path / "pickle")
    with torch.device("meta"):
        empty = type(model)(model.config).eval()
    for loaded in (
        hf.AutoModelForCausalLM.from_pretrained(tmp_path),
        quip_torch.load(empty, tmp_path / "own.safetensors"),
        quip_torch.load(copy.deepcopy(model), tmp_path / "own.safetensors"),
        torch.load(tmp_path / "pickle", weights_only=False),
    ):
        assert loaded(**batch).logits.equal(logits)

    quip_torch.dequantize(model)
    assert [type(each) for each in model.modules()] == [type(each) for each in dense.modules()]
    for name in stacks:
        assert relative_error(model.get_parameter(name), dense.get_parameter(name)) < 0.05


@pytest.mark.parametrize("skip", [[], ["*.v1"]])
def test_dbrx_whose_experts_lie_in_flat_matrices(skip, tmp_path):
    attention = {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8.0}
    feed_forward = {"ffn_hidden_size": 40, "moe_num_experts": 4, "moe_top_k": 2}
    sizes = {"d_model": 32, "n_heads": 2, "n_layers": 1, "vocab_size": VOCABULARY}
    config = hf.DbrxConfig(
        **sizes, attn_config=attention, ffn_config=feed_forward, initializer_range=0.2
    )
    dense = hf.AutoModelForCausalLM.from_config(config).eval()
    model, batch = copy.deepcopy(dense), batch_for(dense)
    quip_torch.quantize(model, batch, bits=8, guided=True, skip=skip)
    ffn, logits = model.transformer.blocks[0].ffn, model(**batch).logits
    assert len(stacks_in(model)) == 3 - len(skip) and type(ffn.router.layer) is nn.Linear
    assert typical_error(logits, dense(**batch).logits) < 0.03

    model.save_pretrained(tmp_path)
    torch.save(model, tmp_path / "pickle")
    assert hf.AutoModelForCausalLM.from_pretrained(tmp_path)(**batch).logits.equal(logits)
    assert torch.load(tmp_path / "pickle", weights_only=False)(**batch).logits.equal(logits)
    if not skip:
        program = torch.export.export(Logits(model), (batch["input_ids"],))
        assert "quip.gather_linear" in str(program.graph)

    wanted = dense.transformer.blocks[0].ffn.experts.mlp.w2
    assert relative_error(ffn.experts.mlp.w2, wanted) < 0.05
    quip_torch.dequantize(model)
    assert "forward" not in vars(ffn.experts) and relative_error(ffn.experts.mlp.w2, wanted) < 0.05


class Block(nn.Module):
    """Experts on the common interface, behind a router that takes a token's first inputs."""

    def __init__(self, count=5, width=32, **flags):
        @use_experts_implementation(**flags)
        class Experts(nn.Module):
            def _apply_post_expert_norm(self, outputs, experts):
                return outputs * (1 + experts[:, None])

            def __init__(self, config):
                super().__init__()
                self.num_experts, self.act_fn = count, nn.SiLU()
                first = ("gate_up_proj", 96) if flags.get("has_gate", True) else ("up_proj", 48)
                for name, rows, columns in ((*first, width), ("down_proj", width, 48)):
                    shape = (columns, rows) if flags.get("is_transposed") else (rows, columns)
                    setattr(self, name, nn.Parameter(torch.randn(count, *shape) / columns**0.5))
                    if flags.get("has_bias"):
                        setattr(self, f"{name}_bias", nn.Parameter(torch.randn(count, rows)))

        super().__init__()
        self.experts = Experts(hf.MixtralConfig(experts_implementation="batched_mm"))

    def forward(self, x, attention_mask=None, scores=None):
        x = x.flatten(0, -2)
        weights, chosen = (x[:, : self.experts.num_experts] if scores is None else scores).topk(2)
        return self.experts(x, chosen, weights.softmax(-1))


@pytest.mark.parametrize("has_gate", [True, False])
@pytest.mark.parametrize("is_transposed", [True, False])
@pytest.mark.parametrize("skip", [[], ["*down_proj"], ["*up_proj"]])
def test_every_layout_computes_what_transformers_does(has_gate, is_transposed, skip):
    flags = {"has_bias": True, "has_post_expert_norm": True}
    model = Block(has_gate=has_gate, is_transposed=is_transposed, **flags)
    x = torch.randn(300, 32, requires_grad=True)
    expected = model(x)
    quip_torch.quantize(model, [x.detach()], bits=8, skip=skip)
    assert len(stacks_in(model)) == 2 - len(skip)
    assert relative_error(actual := model(x), expected) < 0.03
    gradients = (torch.autograd.grad(y.square().sum(), x)[0] for y in (actual, expected))
    assert relative_error(*gradients) < 0.04


def correlated(tokens, mixing):
    return torch.randn(tokens, len(mixing)) @ mixing


def test_an_expert_that_no_token_reaches_is_about_as_good_as_the_others():
    dense, mixing = Block(), torch.randn(4, 32) / 2
    scores = torch.rand(4000, 5) - torch.tensor([0, 0, 0, 0, 9])
    model = copy.deepcopy(dense)
    quip_torch.quantize(model, [{"x": correlated(4000, mixing), "scores": scores}], bits=3)
    x = correlated(1000, mixing)

    def error(expert):
        routing = torch.full((1000, 1), expert), torch.ones(1000, 1)
        return relative_error(model.experts(x, *routing), dense.experts(x, *routing))

    # Rounding that knew nothing of its inputs would leave about 0.25.
    assert error(4) < 1.5 * max(map(error, range(4))) < 0.12


class Listed(nn.Module):
    """Experts that are modules of their own."""

    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(
            nn.Sequential(nn.Linear(32, 48), nn.ReLU(), nn.Linear(48, 32)) for _ in range(5)
        )

    def forward(self, x, chosen):
        output = torch.zeros_like(x)
        for expert in chosen.unique().tolist():
            output[chosen == expert] = self.experts[expert](x[chosen == expert])
        return output


@pytest.mark.parametrize("options", [{}, {"guided": True}, {"recipe": "best", "tune_steps": 3}])
def test_a_listed_expert_that_few_or_no_tokens_reach_is_about_as_good_as_the_others(options):
    dense, mixing = Listed(), torch.randn(4, 32) / 2
    chosen = torch.tensor([1, *[2, 3] * 500])  # None for the first and the last.
    model = copy.deepcopy(dense)
    batches = [(correlated(len(chosen), mixing), chosen) for _ in range(3)]
    report = quip_torch.quantize(model, batches, bits=3, **options)
    assert report.quantized.layers == 10 and "without drift" not in str(report)
    assert not any("forward" in vars(module) for module in model.modules())
    x = correlated(1000, mixing)
    errors = [relative_error(*(m.experts[i](x) for m in (model, dense))) for i in range(5)]
    assert max(errors) < 1.5 * max(errors[2:4]) < 0.1


@pytest.mark.parametrize("family", ["switch_transformers", "nllb-moe"])
def test_a_family_with_listed_experts_quantizes_those_that_no_token_reaches(family, tmp_path):
    sizes = {"vocab_size": VOCABULARY, "d_model": 32, "num_experts": 16, "pad_token_id": 0}
    sizes |= {
        "switch_transformers": {"d_ff": 48, "d_kv": 16, "num_heads": 2, "num_layers": 2}
        | {"num_decoder_layers": 2, "num_sparse_encoder_layers": 1, "num_sparse_decoder_layers": 1},
        "nllb-moe": {
            f"{side}_{name}": size
            for side in ("encoder", "decoder")
            for name, size in {
                "layers": 2,
                "ffn_dim": 48,
                "attention_heads": 2,
                "sparse_step": 2,
            }.items()
        },
    }[family]
    model = hf.AutoModelForSeq2SeqLM.from_config(hf.AutoConfig.for_model(family, **sizes)).eval()
    ids = torch.randint(3, VOCABULARY, (1, 5))  # Too few for sixteen experts.
    batch = {"input_ids": ids, "decoder_input_ids": ids}
    expected = model(**batch).logits
    report = quip_torch.quantize(model, batch, bits=8)
    rows = [row for row in report.layers if ".experts." in row.name]
    assert len(rows) == 2 * 16 * 2 and {row.dense_reason for row in rows} == {None}
    assert typical_error(actual := model(**batch).logits, expected) < 0.05
    model.save_pretrained(tmp_path)
    assert type(model).from_pretrained(tmp_path)(**batch).logits.equal(actual)


def test_padding_does_not_reach_an_experts_statistics():
    models = [dense := Block(), copy.deepcopy(dense)]
    x, mask = torch.randn(8, 50, 32), (torch.arange(50) < 30).expand(8, -1).long()
    for model, size in zip(models, (2, 1000), strict=True):
        # The routing stays the same.
        padded = torch.where(mask[..., None] == 1, x, size * x)
        quip_torch.quantize(model, [{"x": padded, "attention_mask": mask}], bits=3)
    assert is_unchanged(models[1], snapshot(models[0]))


def test_the_last_projection_makes_up_for_the_first_ones_error():
    dense, mixing = Block(), torch.randn(6, 32) / 2
    batches, x, errors = [correlated(2000, mixing) for _ in range(4)], correlated(2000, mixing), []
    for drift in (0, 1):
        model = copy.deepcopy(dense)
        quip_torch.quantize(model, batches, layer_bits={"*down_proj": 8}, drift=drift)
        errors.append(relative_error(model(x), dense(x)))
    assert errors[1] < 0.8 * errors[0]


def test_an_expert_is_not_corrected_towards_other_tokens():
    """Once earlier layers are quantized, a router sends an expert other tokens, maybe as many."""
    model = hf.MixtralForCausalLM(hf.MixtralConfig(**MIXTURE, initializer_range=0.2)).eval()
    dense = copy.deepcopy(model.model.layers[0].mlp.experts)
    batches = list(torch.randint(3, VOCABULARY, (12, 1, 48)))
    quip_torch.quantize(model, batches, bits=4, layer_bits={"*.self_attn": 3})
    experts = model.model.layers[0].mlp.experts
    assert relative_error(experts.gate_up_proj, dense.gate_up_proj) < 0.2
    assert relative_error(experts.down_proj, dense.down_proj) < 0.3


def test_a_budget_gives_its_bytes_to_the_expert_that_matters_and_the_report_says_so():
    model = Block(width=64)
    model.experts.down_proj.data[3] *= 30
    batches = list(torch.randn(6, 400, 64))
    least = quip_torch.quantize(copy.deepcopy(model), batches).quantized.bytes
    report = quip_torch.quantize(model, batches, size=least + 3000)
    assert least + 2000 < report.quantized.bytes <= least + 3000
    for stack, row in zip(stacks_in(model), report.layers, strict=True):
        widths = [stack.expert(index).bits for index in range(5)]
        assert max(widths) == widths[3] > 2 == min(widths)
        assert sum(band["rows"] * band["bits"] for band in row.bands) == stack.out_features * sum(
            widths
        )


@pytest.mark.parametrize(
    ("skip", "transforms"),
    [([], [1, 5, 1, 5]), (["0.*up_proj"], [5, 1, 5]), (["*down_proj"], [1, 1])],
)
def test_only_a_first_projection_shares_its_input_transform(skip, transforms):
    model = nn.Sequential(Block(), Block())
    quip_torch.quantize(model, [torch.randn(300, 32)], skip=skip)
    assert [len(stack.in_scale) for stack in stacks_in(model)] == transforms


def test_an_expert_keeps_unit_gain():
    model = Block(width=128)
    dense = model.experts.gate_up_proj.detach().clone()
    quip_torch.quantize(model, [torch.randn(4000, 128)])
    gain = (model.experts.gate_up_proj * dense).sum() / dense.square().sum()
    assert gain == pytest.approx(1, abs=0.015)  # That of another layer is about 0.95.


def test_best_tunes_the_experts_and_keeps_their_size():
    untuned, batches = mixture("mixtral"), list(torch.randint(3, VOCABULARY, (8, 4, 32)))
    tuned = copy.deepcopy(untuned)
    quip_torch.quantize(untuned, batches, recipe="best", tune_steps=0)
    report = quip_torch.quantize(tuned, batches, recipe="best", tune_steps=16)
    assert report.held_out.loss < report.tuning.loss_before
    for before, after in zip(stacks_in(untuned), stacks_in(tuned), strict=True):
        assert after.in_scale.equal(before.in_scale) and not after.row_scale.equal(before.row_scale)


@pytest.mark.parametrize("options", [{"recipe": "paper"}, {"centre": False}, {"codebook": "grid"}])
def test_other_recipes_take_stacks(options):
    model, x = Block(), torch.randn(500, 32)
    expected = model(x)
    quip_torch.quantize(model, [x], bits=4, **options)
    assert relative_error(model(x), expected) < 0.25


def test_the_layers_beside_the_experts_get_a_bit_more_only_if_they_are_few():
    for count, width in ((2, 2), (16, 3)):
        model = mixture("mixtral", num_local_experts=count)
        quip_torch.quantize(model, batch_for(model))
        assert model.model.layers[0].self_attn.q_proj.bits == width
        assert {stack.bits for stack in stacks_in(model)} == {2}


def test_a_work_folder_gives_the_stacks_back(tmp_path):
    first, x = Block(), torch.randn(300, 32)
    second = copy.deepcopy(first)
    for model in (first, second):
        quip_torch.quantize(model, [x], work_folder=tmp_path)
    assert len(list(tmp_path.glob("*-lockstep*"))) == 2 and is_unchanged(second, snapshot(first))


def guided_error(**options):
    torch.manual_seed(0)
    model, batches = mixture("mixtral"), torch.randint(3, VOCABULARY, (8, 4, 32))
    expected = model(batches[0]).logits
    quip_torch.quantize(model, list(batches), bits=2.5, guided=True, **options)
    return model, relative_error(model(batches[0]).logits, expected)


def rank_main(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    model, error = guided_error(group=dist.group.WORLD)
    quip_torch.save(model, folder / str(rank))
    assert error < 1.15 * guided_error()[1]


def test_two_ranks_give_one_mixture_that_is_as_good_as_one_ranks(tmp_path):
    assert run_ranks(rank_main, tmp_path) == [0, 0]
    assert (tmp_path / "0").read_bytes() == (tmp_path / "1").read_bytes()


def test_skipped_experts_stay_as_they_are(tmp_path):
    model = mixture("mixtral", num_hidden_layers=2)
    batch, kind = batch_for(model), type(model.model.layers[0].mlp.experts)
    quip_torch.quantize(model, batch, skip=["model.layers.0.mlp.experts"])
    model.save_pretrained(tmp_path)
    loaded = hf.AutoModelForCausalLM.from_pretrained(tmp_path)
    for each in (model, loaded):
        assert type(each.model.layers[0].mlp.experts) is kind and len(stacks_in(each)) == 2
    assert loaded(**batch).logits.equal(model(**batch).logits)


def test_a_call_that_fails_leaves_the_experts_dense(tmp_path):
    other = mixture("mixtral", num_local_experts=3)
    quip_torch.quantize(other, batch_for(other))
    other.save_pretrained(tmp_path)

    model = mixture("mixtral")
    batch, before = batch_for(model), snapshot(model)
    logits = model(**batch).logits
    with pytest.raises(RuntimeError, match="failed on batch 1"):
        quip_torch.quantize(model, [batch, torch.tensor([[-1]])])
    with pytest.raises(
        ValueError, match=r"_stack' has shape \[3, \d+, \d+\], and the model's has \[4,"
    ):
        quip_torch.load(model, tmp_path / "model.safetensors")
    assert is_unchanged(model, before) and model(**batch).logits.equal(logits)


@pytest.fixture
def routed():
    """A mixture, tokens to record it on, and others that go to other experts."""
    model = mixture("qwen3_moe")
    quip_torch.quantize(model, batch_for(model))
    return Logits(model).requires_grad_(False), *torch.randint(3, VOCABULARY, (2, 2, 12))


@needs_torchscript
def test_a_trace_follows_the_router_and_the_command_lists_its_stacks(routed, quip, tmp_path):
    model, example, other = routed
    traced = torch.jit.trace(model, example, check_trace=False)
    assert traced(other).equal(model(other))
    traced.save(tmp_path / "traced.pt")
    rows = [line for line in quip("inspect", "traced.pt").stdout.splitlines() if "_stack" in line]
    assert len(rows) == 2 and not any("dense" in row for row in rows)


@pytest.mark.parametrize("strict", [False, True])
def test_an_export_follows_the_router_and_computes_no_weight(routed, strict):
    model, example, other = routed
    program = torch.export.export(model, (example,), strict=strict)
    assert "quip.gather_linear" in str(program.graph) and "dequantize" not in str(program.graph)
    assert program.module()(other).equal(model(other))


def test_it_compiles_whole_with_its_gradient():
    quip_torch.quantize(model := Block(), [torch.randn(300, 32)])
    x = torch.randn(20, 32, requires_grad=True)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(run(x).sum(), x) for run in (compiled, model)))


@pytest.mark.parametrize("family", ["qwen3_moe", "gpt_oss", "llama4_text"])
def test_an_adapter_of_the_dense_experts_runs_trains_and_merges_on_the_codes(family, tmp_path):
    dense = mixture(family)
    batch, model = batch_for(dense), copy.deepcopy(dense)
    quip_torch.quantize(model, batch, bits=8)
    plain = model(**batch).logits
    stacks = ["experts.gate_up_proj", "experts.down_proj"]
    config = peft.LoraConfig(
        r=4, lora_alpha=16, target_modules=[], target_parameters=stacks, init_lora_weights=False
    )
    tuned = peft.get_peft_model(dense, config).eval()
    tuned.save_pretrained(tmp_path)
    expected = tuned(**batch).logits
    assert typical_error(plain, expected) > 0.2

    adapted = peft.PeftModel.from_pretrained(model, tmp_path, is_trainable=True).eval()
    assert len(stacks_in(adapted)) == 2 and typical_error(adapted(**batch).logits, expected) < 0.03
    adapted(**batch, labels=batch["input_ids"]).loss.backward()
    learning = [each for each in adapted.parameters() if each.requires_grad]
    assert len(learning) == 4 and all(each.grad.any() for each in learning)
    with adapted.disable_adapter():
        assert adapted(**batch).logits.equal(plain)
    with pytest.warns(UserWarning, match="rounded without calibration"):
        adapted.merge_adapter()
    assert typical_error(adapted(**batch).logits, expected) < 0.05
    adapted.unmerge_adapter()
    assert adapted.unload()(**batch).logits.equal(plain)


def test_all_linear_means_what_it_does_for_the_dense_model():
    dense = mixture("qwen3_moe")
    quip_torch.quantize(model := copy.deepcopy(dense), batch_for(dense))
    shapes = [
        {name: part.shape for name, part in peft.get_peft_model_state_dict(adapted).items()}
        for each in (dense, model)
        for adapted in [peft.get_peft_model(each, peft.LoraConfig(target_modules="all-linear"))]
    ]
    assert shapes[0] == shapes[1]


def test_experts_that_an_adapter_targets_stay_dense_and_the_report_says_why():
    config = peft.LoraConfig(
        target_modules=[], target_parameters=["experts.down_proj"], init_lora_weights=False
    )
    model = peft.get_peft_model(mixture("mixtral"), config).eval()
    batch = batch_for(model)
    expected = model(**batch).logits
    report = quip_torch.quantize(model, batch, bits=8)
    reasons = [row.dense_reason for row in report.layers if row.experts and not row.bits]
    assert reasons and all("an adapter targets" in reason for reason in reasons)
    assert typical_error(model(**batch).logits, expected) < 0.03


@needs_torchscript
def test_a_stack_of_layers_gives_their_own_outputs_and_scripts():
    x = torch.randn(200, 24)
    layers = [QuIPLinear.from_linear(nn.Linear(24, 10), x, bits=bits) for bits in (2, 4, 8)]
    stack, chosen = QuIPStack.from_layers(layers), torch.tensor([[2, 0], [1, -1]])
    expected = torch.stack([layers[2](x[0]), layers[0](x[0]), layers[1](x[1]), torch.zeros(10)])
    for run in (stack, torch.jit.script(stack)):
        assert run(x[:2], chosen).equal(expected.view(2, 2, 10))
    with pytest.raises(ValueError, match=r"must be that of a stack, got one of shape \(10, 24\)"):
        QuIPStack(layers[0].state_dict())


def test_a_mixture_that_was_quantized_in_float32_gets_its_type_back():
    model = tiny_model("gpt-oss").half()
    with in_a_fast_type(model):
        assert model.dtype == torch.float32
        quip_torch.quantize(model, [batch_for(model)], skip=["*.down_proj"])
    assert len(stacks_in(model)) == 1
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float16}


def test_bfloat16_is_widened_on_a_system_that_does_not_describe_its_cpu(monkeypatch, tmp_path):
    monkeypatch.setattr("quip_torch.base.precision.CPU_INFO", tmp_path / "absent")
    with in_a_fast_type(model := tiny_model("mixtral").bfloat16()):
        assert model.dtype == torch.float32
