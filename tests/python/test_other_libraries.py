"""diffusers, sentence-transformers and the Hub's mixin: quantize, save, load and run."""

import copy

import diffusers
import huggingface_hub
import pytest
import quip_torch
import sentence_transformers as st
import torch
import transformers
from nets import Language, relative_error, tokens
from quip_torch import QuIPConv2d, QuIPLinear
from safetensors.torch import load_model
from sentence_transformers.sentence_transformer import modules
from tiny_language_model import PROSE, VOCABULARY, make_tokenizer
from tiny_transformers import SIZES


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def unet():
    blocks = {"down_block_types": ["AttnDownBlock2D"], "up_block_types": ["UpBlock2D"]}
    return diffusers.UNet2DModel(8, block_out_channels=[32], layers_per_block=1, **blocks).eval()


@pytest.fixture
def noise():
    return {"sample": torch.randn(8, 3, 8, 8), "timestep": torch.arange(8) * 100}


@pytest.mark.parametrize("saving", [{}, {"max_shard_size": "30KB"}, {"safe_serialization": False}])
def test_a_diffusion_model_is_saved_and_loaded(unet, noise, saving, tmp_path):
    quip_torch.quantize(unet, noise, bits=8, layers="all")
    unet.save_pretrained(tmp_path, **saving)
    loaded = type(unet).from_pretrained(tmp_path)
    assert isinstance(loaded.mid_block.resnets[0].conv1, QuIPConv2d)
    assert loaded(**noise).sample.equal(unet(**noise).sample)

    narrow = type(unet).from_pretrained(tmp_path, torch_dtype=torch.bfloat16)
    assert narrow.mid_block.resnets[0].conv1.matrix.out_bias.dtype == torch.float32
    assert relative_error(narrow.float()(**noise).sample, unet(**noise).sample) < 0.05

    loaded.dequantize().save_pretrained(tmp_path / "dense")
    assert "quant_method" not in (tmp_path / "dense/config.json").read_text()
    dense = type(unet).from_pretrained(tmp_path / "dense")
    assert relative_error(dense(**noise).sample, unet(**noise).sample) < 0.05


def test_a_pipeline_with_one_quantized_layer_is_saved_and_loaded(unet, tmp_path):
    quip_torch.quantize(unet.time_embedding.linear_2, torch.randn(200, 128))
    pipeline = diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler())
    pipeline.save_pretrained(tmp_path)
    images = [
        each(generator=torch.manual_seed(0), num_inference_steps=2, output_type="np").images
        for each in (pipeline, diffusers.DiffusionPipeline.from_pretrained(tmp_path))
    ]
    assert abs(images[0] - images[1]).max() < 1e-4


@pytest.fixture
def flux():
    sizes = {"attention_head_dim": 16, "num_attention_heads": 2, "axes_dims_rope": [4, 6, 6]}
    sizes |= {"joint_attention_dim": 32, "pooled_projection_dim": 32, "in_channels": 32}
    model = diffusers.FluxTransformer2DModel(num_layers=1, num_single_layers=0, **sizes)
    batch = {
        "hidden_states": torch.randn(16, 8, 32),
        "encoder_hidden_states": torch.randn(16, 4, 32),
        "pooled_projections": torch.randn(16, 32),
        "timestep": torch.rand(16),
        "img_ids": torch.zeros(8, 3),
        "txt_ids": torch.zeros(4, 3),
    }
    return model.eval(), batch


def style():
    shapes = {"lora_A": (4, 32), "lora_B": (32, 4)}
    return {
        f"transformer.proj_out.{name}.weight": 0.2 * torch.randn(shape)
        for name, shape in shapes.items()
    }


def test_a_flux_pipeline_loads_a_lora(flux):
    (dense, batch), lora = flux, style()
    model, plain = copy.deepcopy(dense), dense(**batch).sample
    quip_torch.quantize(model, batch, bits=8)
    absent = dict.fromkeys(["vae", "text_encoder", "tokenizer", "text_encoder_2", "tokenizer_2"])
    for each in (model, dense):
        scheduler = diffusers.FlowMatchEulerDiscreteScheduler()
        diffusers.FluxPipeline(scheduler, transformer=each, **absent).load_lora_weights(dict(lora))
    styled = dense(**batch).sample
    assert relative_error(model(**batch).sample, styled) < 0.03 < relative_error(plain, styled) / 5
    assert "proj_out.base_layer.weight" not in model.state_dict()


@pytest.mark.filterwarnings("ignore:quip. new weights are rounded")
def test_unfusing_a_lora_gives_the_model_back(flux):
    model, batch = flux
    quip_torch.quantize(model, batch)
    before = model(**batch).sample
    for _ in range(3):
        model.load_lora_adapter(style())
        model.fuse_lora()
        assert relative_error(model(**batch).sample, before) > 0.1
        model.unfuse_lora()
        model.unload_lora()
    assert model(**batch).sample.equal(before)


def test_group_offloading_comes_after_quantizing(flux):
    (model, batch), cpu = flux, torch.device("cpu")
    other = copy.deepcopy(model)
    other.enable_group_offload(cpu, cpu, offload_type="leaf_level")
    with pytest.raises(ValueError, match="must not be under diffusers' group offloading, got '"):
        quip_torch.quantize(other, batch)
    quip_torch.quantize(model, batch)
    expected = model(**batch).sample
    model.enable_group_offload(cpu, cpu, offload_type="leaf_level")
    assert model(**batch).sample.equal(expected)


def test_a_diffusion_model_of_another_method_is_refused(unet, noise):
    unet.register_to_config(quantization_config={"quant_method": "torchao"})
    with pytest.raises(ValueError, match="quantization_config names 'torchao'; call model.dequan"):
        quip_torch.quantize(unet, noise)


def test_a_model_with_the_hubs_mixin_is_saved_and_loaded(tmp_path):
    class Shared(Language, huggingface_hub.PyTorchModelHubMixin):
        pass

    model, ids = Shared().eval(), tokens()
    quip_torch.quantize(model, ids)
    model.save_pretrained(tmp_path)
    assert Shared.from_pretrained(tmp_path)(ids[0]).equal(model(ids[0]))
    with pytest.raises(RuntimeError, match="size mismatch"):  # As it loads without quip_torch.
        load_model(Shared(), tmp_path / "model.safetensors", strict=False)


@pytest.fixture
def bert(tmp_path):
    config = transformers.BertConfig(**SIZES | {"vocab_size": VOCABULARY}, num_labels=1)
    transformers.BertForSequenceClassification(config).save_pretrained(tmp_path / "bert")
    tokenizer = make_tokenizer()
    tokenizer.pad_token = tokenizer.bos_token
    tokenizer.save_pretrained(tmp_path / "bert")
    return str(tmp_path / "bert")


SENTENCES = PROSE.splitlines()


def test_a_sentence_transformer_is_saved_and_loaded(bert, tmp_path):
    parts = [modules.Transformer(bert), modules.Pooling(32), modules.Dense(32, 64)]
    model = st.SentenceTransformer(modules=parts, device="cpu")
    dense = model.encode(SENTENCES, convert_to_tensor=True)
    report = quip_torch.quantize(model, [model.preprocess(SENTENCES)], bits=8, layers="all")
    assert "Padding is marked by attention_mask" in str(report)
    expected = model.encode(SENTENCES, convert_to_tensor=True)
    assert 0 < relative_error(expected, dense) < 0.03
    model.save(str(tmp_path / "saved"), create_model_card=False)
    loaded = st.SentenceTransformer(str(tmp_path / "saved"), device="cpu")
    assert loaded.encode(SENTENCES, convert_to_tensor=True).equal(expected)


def test_a_cross_encoder_is_saved_and_loaded(bert, tmp_path):
    model, pairs = st.CrossEncoder(bert, device="cpu"), [*zip(SENTENCES, SENTENCES[1:])]  # noqa: B905
    quip_torch.quantize(model, [model.preprocess(pairs)])
    model.save(str(tmp_path / "saved"), create_model_card=False)
    loaded = st.CrossEncoder(str(tmp_path / "saved"), device="cpu")
    assert any(isinstance(module, QuIPLinear) for module in loaded.modules())
    assert (loaded.predict(pairs) == model.predict(pairs)).all()
