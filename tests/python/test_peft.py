"""PEFT on quantized models, and quantizing models that have adapters."""

import copy
import pickle

import peft
import pytest
import quip_torch
import torch
import transformers
from nets import is_unchanged, relative_error, snapshot
from quip_torch import QuIPLinear
from tiny_transformers import batch_for, tiny_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def quantized(name, **options):
    model = tiny_model(name)
    batch = batch_for(model)
    quip_torch.quantize(model, batch, **{"bits": 8, "layers": "all"} | options)
    return model, batch


def trained(base, config, batch):
    """One large step, so that the adapter matters."""
    model = peft.get_peft_model(copy.deepcopy(base), config).eval()
    model(**batch).logits.square().mean().backward()
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if parameter.requires_grad:
                assert parameter.grad is not None, name
                parameter += 0.05 * torch.randn_like(parameter)
    return model


LORA = peft.LoraConfig
CONFIGS = {
    "defaults": ("llama", lambda: LORA(lora_alpha=64)),
    "all-linear": ("gpt2", lambda: LORA(target_modules="all-linear")),
    "subclasses": ("falcon", lambda: LORA(target_modules="all-linear")),
    "dora": ("llama", lambda: LORA(target_modules="all-linear", use_dora=True)),
    "head": ("llama", lambda: LORA(modules_to_save=["lm_head", "embed_tokens"])),
    "tied head": ("gpt2", lambda: LORA(modules_to_save=["lm_head"])),
    "tied subclass": ("gemma", lambda: LORA(modules_to_save=["lm_head"])),
    "embedding": ("llama", lambda: LORA(target_modules=["embed_tokens"])),
    "convolution": ("resnet", lambda: LORA(target_modules=["convolution"])),
    "loha": ("llama", lambda: peft.LoHaConfig(target_modules=["v_proj"], alpha=2000)),
}


@pytest.mark.parametrize("case", CONFIGS)
def test_an_adapter_trains_is_saved_and_loaded_and_merges(case, tmp_path):
    name, config = CONFIGS[case]
    base, batch = quantized(name)
    model = trained(base, config(), batch)
    with torch.no_grad():
        tuned = model(**batch).logits
        assert relative_error(base(**batch).logits, tuned) > 0.08
        model.save_pretrained(tmp_path / "adapter")
        loaded = peft.PeftModel.from_pretrained(base, tmp_path / "adapter")
        assert loaded(**batch).logits.equal(tuned)

        for each, is_safe in ((model, False), (loaded, True)):
            merged = each.merge_and_unload(safe_merge=is_safe)
            assert relative_error(merged(**batch).logits, tuned) < 0.04
        merged.save_pretrained(tmp_path / "merged")
        again = type(merged).from_pretrained(tmp_path / "merged")
        assert again(**batch).logits.equal(merged(**batch).logits)


TIED = {
    "tokens": lambda: LORA(trainable_token_indices=[5, 6]),
    "only tokens": lambda: peft.TrainableTokensConfig(token_indices=[5, 6]),
    "copies": lambda: LORA(modules_to_save=["embed_tokens"], ensure_weight_tying=True),
    "targets": lambda: LORA(target_modules=["embed_tokens"], ensure_weight_tying=True),
}


@pytest.mark.parametrize("case", TIED)
def test_an_adapter_for_both_sides_of_a_tie_does_what_it_does_on_the_dense_model(case, tmp_path):
    dense = tiny_model("gemma")
    base, batch = copy.deepcopy(dense), batch_for(dense)
    quip_torch.quantize(base, batch, bits=8)
    model = trained(dense, TIED[case](), batch)
    model.save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
    loaded = peft.PeftModel.from_pretrained(base, tmp_path / "adapter")
    expected = model(**batch).logits
    assert relative_error(loaded(**batch).logits, expected) < 0.03
    loaded.merge_and_unload().save_pretrained(tmp_path / "merged")
    merged = type(dense).from_pretrained(tmp_path / "merged")
    assert relative_error(merged(**batch).logits, model.merge_and_unload()(**batch).logits) < 0.04


@pytest.mark.parametrize(
    "config", [LORA(), peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)]
)
def test_layers_that_become_dense_under_an_adapter_stay_frozen(config):
    model = peft.get_peft_model(quantized("llama")[0], config)
    trainable = model.get_nb_trainable_parameters()[0]
    assert quip_torch.dequantize(model).get_nb_trainable_parameters()[0] == trainable


def test_a_tie_under_an_adapter_is_saved_after_it_is_made_dense_and_merged(tmp_path):
    base, batch = quantized("gemma")
    model = trained(base, LORA(target_modules=["lm_head"]), batch)
    merged = quip_torch.dequantize(model).merge_and_unload()
    merged.save_pretrained(tmp_path)
    assert type(base).from_pretrained(tmp_path)(**batch).logits.equal(merged(**batch).logits)


def test_all_linear_finds_the_layers_of_the_dense_model():
    found = [
        peft.get_peft_model(model, LORA(target_modules="all-linear")).targeted_module_names
        for model in (quantized("whisper")[0], tiny_model("whisper"))
    ]
    assert found[0] == found[1]


def test_a_merge_keeps_a_narrow_model_close_by_widening_its_layers():
    base, batch = quantized("llama", bits=2)
    model = trained(base, LORA(lora_alpha=64), batch)
    tuned = model(**batch).logits
    attention = model.merge_and_unload().model.layers[0].self_attn
    assert (attention.v_proj.bits, attention.k_proj.bits) == (4, 2)
    assert relative_error(model(**batch).logits, tuned) < 0.1


@pytest.mark.parametrize("use_dora", [False, True])
def test_an_adapter_from_before_quantizing_merges_into_a_transposed_layer(use_dora):
    base = tiny_model("gpt2")
    batch = batch_for(base)
    model = trained(base, LORA(target_modules=["attn.c_proj"], use_dora=use_dora), batch)
    tuned = model(**batch).logits
    quip_torch.quantize(model, batch, bits=8)
    assert relative_error(model.merge_and_unload()(**batch).logits, tuned) < 0.03


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "config",
    [
        lambda: LORA(target_modules=["v_proj"], lora_alpha=0.01),
        lambda: LORA(target_modules=["v_proj"], use_dora=True),
        lambda: peft.IA3Config(
            target_modules=["v_proj", "up_proj"], feedforward_modules=["up_proj"]
        ),
    ],
    ids=["faint lora", "dora", "ia3"],
)
def test_unmerging_an_adapter_gives_the_codes_back(config, dtype):
    base, batch = quantized("llama", bits=2)
    model = trained(base.to(dtype), config(), batch)
    layer = model.model.model.layers[0].self_attn.v_proj.base_layer
    codes, before = layer.codes, model(**batch).logits
    for _ in range(3):
        model.merge_adapter()
        assert layer.bits == 4
        model.unmerge_adapter()
        assert layer.codes.equal(codes)
    # IA3 also multiplies and divides the biases.
    assert relative_error(model(**batch).logits, before) < 0.01


def test_a_merge_for_good_keeps_no_earlier_codes():
    base, batch = quantized("llama")
    merged = trained(base, LORA(), batch).merge_and_unload()
    layers = (each.model.layers[0].self_attn.v_proj for each in (merged, base))
    assert len(pickle.dumps(next(layers))) < 1.1 * len(pickle.dumps(next(layers)))


@pytest.mark.parametrize(
    ("bias", "message"),
    [
        ("all", "bias must not be 'all' .* layer 'transformer.h.0.attn.c_attn'"),
        ("lora_only", "fixed"),
    ],
)
def test_training_the_biases_of_quantized_layers_is_refused(bias, message):
    model, _ = quantized("gpt2")
    before = snapshot(model)
    with pytest.raises((ValueError, RuntimeError), match=f"quip: .*{message}"):
        peft.get_peft_model(model, LORA(bias=bias))
    assert is_unchanged(model, before)
    assert all(parameter.requires_grad for parameter in model.parameters())


def test_all_biases_train_where_no_quantized_layer_had_one():
    models = quantized("falcon")[0], tiny_model("falcon")
    counts = [
        peft.get_peft_model(each, LORA(bias="all")).get_nb_trainable_parameters()[0]
        for each in models
    ]
    assert counts[0] == counts[1]


def test_a_layer_whose_bias_an_adapter_has_trained_stays_dense(tmp_path):
    base = tiny_model("gpt2")
    batch = batch_for(base)
    model = trained(base, LORA(bias="lora_only"), batch)
    tuned = model(**batch).logits
    quip_torch.quantize(model, batch, bits=8)
    model.save_pretrained(tmp_path)
    assert peft.PeftModel.from_pretrained(base, tmp_path)(**batch).logits.equal(tuned)


def trainer_for(model, batch, folder):
    settings = {"max_steps": 1, "use_cpu": True, "save_strategy": "no", "disable_tqdm": True}
    rows = [{"input_ids": ids, "labels": ids} for ids in batch["input_ids"][:2]]
    arguments = transformers.TrainingArguments(folder, **settings)
    return transformers.Trainer(model, arguments, train_dataset=rows, eval_dataset=rows)


def test_the_trainer_evaluates_a_model_with_no_adapter_but_does_not_train_it(tmp_path):
    model, batch = quantized("llama")
    before, trainer = snapshot(model), trainer_for(model, batch, tmp_path)
    assert trainer.evaluate()["eval_loss"] > 0
    with pytest.raises(ValueError, match="quip: a model needs an adapter to train, got none"):
        trainer.train()
    assert is_unchanged(model, before)


@pytest.mark.parametrize("part", ["adapter", "head"])
def test_the_trainer_trains_an_adapter_or_the_head_of_a_frozen_model(part, tmp_path):
    model, batch = quantized("llama", skip=["lm_head"])
    if part == "adapter":
        model = peft.get_peft_model(model, LORA(task_type="CAUSAL_LM"))
    else:
        model.model.requires_grad_(False)
    before = snapshot(model)
    trainer_for(model, batch, tmp_path).train()
    assert not is_unchanged(model, before)


def test_a_model_made_dense_merges_exactly():
    base, batch = quantized("gpt2", bits=2)
    model = quip_torch.dequantize(trained(base, LORA(target_modules="all-linear"), batch))
    tuned = model(**batch).logits
    assert relative_error(model.merge_and_unload()(**batch).logits, tuned) < 1e-5


@pytest.mark.parametrize("name", ["gpt2", "gemma", "llama"])
def test_prompt_tuning_reads_a_quantized_embedding(name, tmp_path):
    base, batch = quantized(name)
    config = peft.PromptTuningConfig(
        task_type="CAUSAL_LM", num_virtual_tokens=3, prompt_tuning_init="SAMPLE_VOCAB"
    )
    model = trained(base, config, batch)
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(base, tmp_path)
    assert loaded(**batch).logits.equal(model(**batch).logits)
    assert loaded.generate(input_ids=batch["input_ids"][:1], max_new_tokens=1).shape == (1, 17)


def test_transformers_loads_an_adapter_onto_a_quantized_folder(tmp_path):
    base, batch = quantized("llama")
    base.save_pretrained(tmp_path / "base")
    model = trained(type(base).from_pretrained(tmp_path / "base"), LORA(lora_alpha=64), batch)
    model.save_pretrained(tmp_path / "adapter")
    loaded = type(base).from_pretrained(tmp_path / "adapter")
    assert loaded(**batch).logits.equal(model(**batch).logits)
    loaded.save_pretrained(tmp_path / "again")
    assert (
        type(base).from_pretrained(tmp_path / "again")(**batch).logits.equal(loaded(**batch).logits)
    )


def test_quantizing_leaves_an_adapter_dense(tmp_path):
    base = tiny_model("llama")
    batch = batch_for(base)
    model = trained(base, LORA(r=32, modules_to_save=["lm_head"]), batch)
    tuned = model(**batch).logits
    report = quip_torch.quantize(model, batch, bits=4)
    assert sum(row.dense_reason == "it belongs to an adapter" for row in report.layers) == 5
    assert isinstance(model.model.model.layers[0].self_attn.v_proj.base_layer, QuIPLinear)
    model.save_pretrained(tmp_path)
    assert peft.PeftModel.from_pretrained(base, tmp_path)(**batch).logits.equal(tuned)
