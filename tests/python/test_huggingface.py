"""save_pretrained, from_pretrained, generate and pipeline on quantized models."""

import copy
import json
import pickle
import subprocess
import sys

import pytest
import quip_torch
import torch
import transformers as hf
from nets import is_unchanged, needs_torchscript, relative_error, snapshot
from quip_torch import QuIPEmbedding, QuIPLinear
from safetensors.torch import load_file, save_file
from tiny_transformers import BUILDERS, DECODER, SIZES, VOCABULARY, batch_for, tiny_model
from torch.utils._python_dispatch import TorchDispatchMode


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def quantized(name, **options):
    model = tiny_model(name)
    batch = batch_for(model)
    quip_torch.quantize(model, batch, **options)
    return model, batch


def reloaded(model, folder, **options):
    loaded, info = type(model).from_pretrained(folder, output_loading_info=True, **options)
    assert not any(info.values())
    return loaded


def run_python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.parametrize("layers", ["linear", "all"])
@pytest.mark.parametrize("name", BUILDERS)
def test_each_architecture_is_saved_and_loaded_both_ways(name, layers, tmp_path):
    model = tiny_model(name)
    batch = batch_for(model)
    dense = model(**batch).logits
    linear = {path for path, module in model.named_modules() if isinstance(module, torch.nn.Linear)}
    report = quip_torch.quantize(model, batch, bits=4, layers=layers)
    small = "quantizing would make it larger"
    assert linear <= {row.name for row in report.layers if row.bits or row.dense_reason == small}
    logits = model(**batch).logits
    assert 0 < relative_error(logits, dense) < 0.25

    model.save_pretrained(tmp_path / "first")
    loaded = reloaded(model, tmp_path / "first")
    assert is_unchanged(loaded, snapshot(model))
    loaded.tie_weights()
    assert loaded(**batch).logits.equal(logits)

    fresh = type(model)(copy.deepcopy(model.config)).eval()
    quip_torch.load(fresh, tmp_path / "first/model.safetensors")
    assert fresh(**batch).logits.equal(logits)
    fresh.save_pretrained(tmp_path / "second", max_shard_size="8KB")
    assert len(list(tmp_path.glob("second/model-*.safetensors"))) > 1
    assert reloaded(model, tmp_path / "second")(**batch).logits.equal(logits)


def test_a_model_without_a_quantized_linear_layer_still_stops_a_loader_without_quip(tmp_path):
    model, batch = quantized("resnet", layers="all", skip=["classifier"])
    model.save_pretrained(tmp_path)
    stored = load_file(tmp_path / "model.safetensors")
    assert stored["resnet.embedder.embedder.convolution.weight"].shape == (0,)
    assert reloaded(model, tmp_path)(**batch).logits.equal(model(**batch).logits)
    fresh = quip_torch.load(tiny_model("resnet"), tmp_path / "model.safetensors")
    assert fresh(**batch).logits.equal(model(**batch).logits)


@pytest.mark.parametrize("name", ["gpt2", "mixtral", "t5"])
def test_a_loaded_model_generates_and_is_copied(name, tmp_path):
    model, batch = quantized(name)
    model.save_pretrained(tmp_path)
    loaded = reloaded(model, tmp_path)
    options = {"input_ids": batch["input_ids"][:2], "max_new_tokens": 5, "do_sample": False}
    expected = model.generate(**options)
    for other in (loaded, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):
        assert other.generate(**options).equal(expected)


@needs_torchscript
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_the_documented_trace_serves_another_length(root):
    blocks = (root / "docs/transformers.md").read_text().split("```")
    recipe = next(block for block in blocks if "torch.jit.trace" in block).removeprefix("python")
    model, batch = quantized("llama")
    ids = batch["input_ids"]
    mask = torch.ones_like(ids)
    exec(
        recipe, names := {"torch": torch, "model": model, "input_ids": ids, "attention_mask": mask}
    )
    others = ids[:3, :9], mask[:3, :9].triu()
    torch.testing.assert_close(names["traced"](*others), model(*others).logits)


@pytest.mark.parametrize("name", ["gpt2", "mixtral"])
def test_loading_builds_no_dense_weight(name, tmp_path):
    model, _ = quantized(name)
    model.save_pretrained(tmp_path)
    shapes = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
            result = operator(*arguments, **keywords or {})
            is_real = isinstance(result, torch.Tensor) and not result.is_meta
            if is_real and result.is_floating_point() and result.is_contiguous():
                shapes.add(tuple(sorted(result.shape[-2:])))
            return result

    with Watch():
        loaded = reloaded(model, tmp_path)
    layers = [module for module in loaded.modules() if isinstance(module, QuIPLinear)]
    weights = {tuple(sorted(layer.weight.shape)) for layer in layers}
    stored = {tuple(sorted(parameter.shape)) for parameter in loaded.parameters()}
    assert weights - stored and shapes
    assert not (weights - stored) & shapes
    # The kernels would copy a state that is not aligned, at every call.
    assert all(part.data_ptr() % 16 == 0 for layer in layers for part in layer.state())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_state_keeps_its_types_under_any_dtype(dtype, tmp_path):
    model, batch = quantized("t5", bits=4)
    model.save_pretrained(tmp_path)
    loaded = reloaded(model, tmp_path, dtype=dtype)
    for path, layer in model.named_modules():
        if isinstance(layer, QuIPLinear):
            for part, other in zip(layer.state(), loaded.get_submodule(path).state(), strict=True):
                assert part.dtype == other.dtype and part.equal(other)
    assert isinstance(loaded.shared, QuIPEmbedding) and loaded.shared.head is loaded.lm_head
    last = loaded.encoder.block[0].layer[1].DenseReluDense.wo
    assert last.weight.dtype == (torch.float32 if dtype == torch.float16 else dtype)

    logits = loaded(**batch).logits
    assert logits.dtype == dtype
    assert relative_error(logits, model(**batch).logits) < 0.05
    assert loaded.float()(**batch).logits.dtype == torch.float32


def test_a_model_without_the_tied_head_gets_a_dense_embedding(tmp_path):
    model, batch = quantized("gpt2")
    model.save_pretrained(tmp_path)
    base, info = hf.AutoModel.from_pretrained(tmp_path, output_loading_info=True)
    assert not info["missing_keys"]
    expected = model.transformer(**batch).last_hidden_state
    assert relative_error(base(**batch).last_hidden_state, expected) < 0.01
    with pytest.raises(ValueError, match="must hold the head that 'wte' is tied to"):
        model.transformer.save_pretrained(tmp_path / "base")


def test_a_dense_head_stays_tied(tmp_path):
    model, batch = quantized("gpt2", skip=["lm_head"])
    model.save_pretrained(tmp_path)
    loaded = reloaded(model, tmp_path)
    assert loaded.lm_head.weight is loaded.transformer.wte.weight
    assert loaded(**batch).logits.equal(model(**batch).logits)


def test_a_head_that_only_the_fresh_model_ties_is_refused(tmp_path):
    model, _ = quantized("flan-t5", skip=["lm_head"])
    model.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="the model ties 'lm_head.weight' to a tensor that has"):
        quip_torch.load(type(model)(model.config), tmp_path / "model.safetensors")


def test_a_models_own_tensors_may_have_the_names_of_a_layers_entries(tmp_path):
    class WithCodes(hf.LlamaForCausalLM):
        def __init__(self, config):
            super().__init__(config)
            for name in ("codes", "header"):
                self.model.norm.register_buffer(name, torch.randn(3))

    model = WithCodes(tiny_model("llama").config).eval()
    quip_torch.quantize(model, batch_for(model))
    model.save_pretrained(tmp_path)
    assert is_unchanged(reloaded(model, tmp_path), snapshot(model))


@pytest.mark.parametrize("entry", ["row_scale", "codes"])
def test_a_checkpoint_that_does_not_fit_is_refused(tmp_path, entry):
    model, _ = quantized("llama")
    model.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=r"down_proj' has shape \[32, 48\], and the model's has"):
        hf.AutoModelForCausalLM.from_pretrained(tmp_path, intermediate_size=64)

    tensors = load_file(tmp_path / "model.safetensors")
    del tensors[f"lm_head.{entry}"]
    save_file(tensors, tmp_path / "cut.safetensors")
    (tmp_path / "cut.safetensors").replace(tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match=f"layer 'lm_head': a layer's state must have {entry}"):
        hf.AutoModelForCausalLM.from_pretrained(tmp_path)


@pytest.mark.parametrize("name", ["gpt2", "falcon", "gemma", "gpt-oss", "t5", "flan-t5", "bert"])
def test_a_model_made_dense_is_an_ordinary_one_again(name, tmp_path):
    model, batch = quantized(name, bits=8, layers="all")
    model.save_pretrained(tmp_path / "quantized")
    dense = reloaded(model, tmp_path / "quantized").dequantize()
    assert relative_error(dense(**batch).logits, model(**batch).logits) < 0.03
    assert dense.num_parameters() == tiny_model(name).num_parameters() or name == "bert"
    dense.save_pretrained(tmp_path / "dense")
    assert "quant" not in (tmp_path / "dense/config.json").read_text().replace(tmp_path.name, "")
    assert reloaded(model, tmp_path / "dense")(**batch).logits.equal(dense(**batch).logits)


def test_layers_that_were_quantized_one_by_one_are_saved_and_loaded(tmp_path):
    model, x = tiny_model("llama"), torch.randn(200, 32)
    block, batch = model.model.layers[0], batch_for(model)
    quip_torch.quantize(block.mlp, x)
    block.self_attn.q_proj = QuIPLinear.from_linear(block.self_attn.q_proj, x)
    model.save_pretrained(tmp_path)
    assert reloaded(model, tmp_path)(**batch).logits.equal(model(**batch).logits)


def test_each_tower_of_a_model_loads_alone(tmp_path):
    vision = SIZES | {"image_size": 16, "patch_size": 8}
    config = hf.SiglipConfig(text_config=DECODER, vision_config=vision)
    model, ids, images = (
        hf.SiglipModel(config),
        torch.randint(90, (8, 9)),
        torch.randn(8, 3, 16, 16),
    )
    quip_torch.quantize(model.eval(), {"input_ids": ids, "pixel_values": images}, layers="all")
    model.save_pretrained(tmp_path)
    for kind, own, inputs in (
        (hf.SiglipTextModel, model.text_model, ids),
        (hf.SiglipVisionModel, model.vision_model, images),
    ):
        assert kind.from_pretrained(tmp_path)(inputs).pooler_output.equal(own(inputs).pooler_output)


def test_a_layer_is_found_under_a_key_mapping_and_is_an_error_if_missing(tmp_path):
    model, batch = quantized("llama")
    model.save_pretrained(tmp_path)
    path = tmp_path / "model.safetensors"
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    save_file({name.replace("layers.", "blocks."): each for name, each in tensors.items()}, path)
    with pytest.raises(ValueError, match=r"got no 'model.layers.0.self_attn.q_proj'; it has 'mod"):
        type(model).from_pretrained(tmp_path)
    loaded = reloaded(model, tmp_path, key_mapping={"blocks": "layers"})
    assert loaded(**batch).logits.equal(model(**batch).logits)

    save_file({name: each for name, each in tensors.items() if "up_proj" not in name}, path)
    with pytest.raises(ValueError, match="must hold every layer .* got no '.*mlp.up_proj'"):
        hf.AutoModel.from_pretrained(tmp_path)


def test_a_head_of_another_size_or_task_starts_dense(tmp_path):
    model, batch = quantized("llama")
    model.save_pretrained(tmp_path / "causal")
    classifier = hf.AutoModelForSequenceClassification.from_pretrained(
        tmp_path / "causal", num_labels=64, pad_token_id=0
    )
    classifier.score = QuIPLinear.from_linear(classifier.score, torch.randn(99, 32))
    classifier.save_pretrained(tmp_path)
    labels = {"id2label": dict(enumerate("abc"))}
    with pytest.raises(RuntimeError, match="ignore_mismatched_sizes"):
        type(classifier).from_pretrained(tmp_path, **labels)
    other = type(classifier).from_pretrained(tmp_path, **labels, ignore_mismatched_sizes=True)
    assert type(other.score) is torch.nn.Linear and other(**batch).logits.shape == (16, 3)
    assert other.model(**batch)[0].equal(model.model(**batch)[0])


@pytest.mark.parametrize("name", ["gpt2", "llama", "gemma", "t5"])
def test_resizing_makes_the_vocabulary_dense(name, tmp_path):
    model, batch = quantized(name, bits=8, layers="all")
    before = model(**batch).logits
    model.resize_token_embeddings(VOCABULARY + 8, mean_resizing=False)
    after = model(**batch).logits
    assert after.size(-1) == VOCABULARY + 8 and relative_error(after[..., :-8], before) < 0.03
    model.save_pretrained(tmp_path)
    assert reloaded(model, tmp_path)(**batch).logits.equal(after)


def test_a_speech_models_adapters_stay_dense_and_can_be_switched(tmp_path):
    sizes = {"conv_dim": [32], "conv_stride": [20], "conv_kernel": [20], "adapter_attn_dim": 32}
    config = hf.Wav2Vec2Config(**SIZES, **sizes, do_stable_layer_norm=True)
    model = hf.Wav2Vec2ForCTC(config).eval()
    other = {name: torch.randn_like(each) for name, each in model._get_adapters().items()}
    quip_torch.quantize(model, torch.randn(4, 900))
    model.save_pretrained(tmp_path)
    save_file(other, tmp_path / "adapter.deu.safetensors")
    loaded = reloaded(model, tmp_path)
    loaded.load_adapter("deu")
    assert all(loaded.get_parameter(name).equal(each) for name, each in other.items())


def test_a_transformers_that_is_too_old_cannot_save(tmp_path, monkeypatch):
    model, _ = quantized("llama")
    monkeypatch.setattr(sys.modules["transformers"], "__version__", "5.5.0")
    with pytest.raises(ImportError, match="transformers must be 5.* or later to save or load"):
        model.save_pretrained(tmp_path)


def test_cpp_reads_what_save_pretrained_writes(build, tmp_path):
    class Net(hf.PreTrainedModel):
        """The model of examples/swap_linear."""

        def __init__(self):
            super().__init__(hf.PreTrainedConfig())
            self.up, self.down = torch.nn.Linear(256, 1024), torch.nn.Linear(1024, 256)
            self.post_init()

        def forward(self, x):
            return x + self.down(torch.nn.functional.gelu(self.up(x)))

    model = Net()
    # transformers needs one parameter, to tell the model's type.
    quip_torch.quantize(model, torch.randn(300, 256), skip=["down"])
    model.save_pretrained(tmp_path)
    command = [build / "swap_linear", "copy", "model.safetensors"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    in_cpp = [float(word) for word in printed.split("ones:")[1].split()[:4]]
    assert in_cpp == pytest.approx(model(torch.ones(256))[:4].tolist(), abs=1e-5)


def test_importing_quip_torch_first_registers_the_method_without_importing_transformers():
    run_python("""
import sys, quip_torch
assert "transformers" not in sys.modules
from transformers.quantizers.auto import AUTO_QUANTIZER_MAPPING
assert "quip_torch" in AUTO_QUANTIZER_MAPPING
""")


def test_a_new_process_runs_a_real_model_but_only_after_the_import(tmp_path):
    name = "sentence-transformers/all-MiniLM-L6-v2"
    model, tokenizer = hf.AutoModel.from_pretrained(name), hf.AutoTokenizer.from_pretrained(name)
    sentence = "A cat sleeps on the warm windowsill."
    inputs = tokenizer(sentence, return_tensors="pt")
    dense = model(**inputs).last_hidden_state.mean(1)
    texts = tokenizer.batch_decode(torch.randint(2000, 12000, (48, 24)))
    quip_torch.quantize(model, tokenizer(texts, padding=True, return_tensors="pt"), bits=4)
    model.save_pretrained(tmp_path / "real")
    tokenizer.save_pretrained(tmp_path / "real")
    quantized("mixtral", skip=["*.self_attn", "lm_head"])[0].save_pretrained(tmp_path / "experts")

    code = """
import sys, pytest, transformers
real, experts, sentence = sys.argv[1:]
for folder in (real, experts):
    with pytest.raises(RuntimeError, match="mismatch"):
        transformers.AutoModel.from_pretrained(folder)
import quip_torch
assert "QuIPStack" in repr(transformers.AutoModel.from_pretrained(experts))
print(transformers.pipeline("feature-extraction", real)(sentence))
"""
    result = run_python(code, tmp_path / "real", tmp_path / "experts", sentence)
    assert "Unknown quantization type, got quip_torch" in result.stderr
    features = torch.tensor(json.loads(result.stdout))
    assert features.equal(model(**inputs).last_hidden_state)
    assert 0.95 < torch.cosine_similarity(features.mean(1), dense) < 1
