"""Models with recurrent or convolutional states, against eager mode."""

import copy
from unittest import mock

import pytest
import quip_torch
import torch
import transformers
from families import (
    FLOAT16_ERROR,
    GATED,
    INT8_ERROR,
    SIZES,
    dense_model,
    generated,
    no_eager_pass,
    prompt_of,
    worst_error,
)
from quip_torch.generation import loop
from quip_torch.library import ops
from test_batches import padded, with_logits, worst_of
from test_packages import run_example

pytestmark = pytest.mark.filterwarnings("error:quip. .*eager mode")

HYBRIDS = {
    "qwen3_5_text": {"layer_types": ["full_attention", "linear_attention"], "head_dim": 16}
    | {"linear_key_head_dim": 8, "linear_value_head_dim": 8}
    | {"linear_num_key_heads": 2, "linear_num_value_heads": 4},
    "lfm2": {"layer_types": ["conv", "full_attention"]},
    "nemotron_h": {"layers_block_type": ["mamba", "mlp", "attention"], "num_hidden_layers": 3}
    | {"mamba_num_heads": 4, "mamba_head_dim": 16, "ssm_state_size": 8, "n_groups": 2}
    | {"chunk_size": 8, "head_dim": 16},
}


@pytest.fixture(params=HYBRIDS)
def eager(request):
    torch.manual_seed(0)
    return dense_model(request.param, **GATED, **HYBRIDS[request.param])


@pytest.fixture
def model(eager):
    return quip_torch.compile_generation(copy.deepcopy(eager))


def test_only_the_prompts_are_read_in_eager_mode(model):
    inputs = padded([1, 20, 5], 20)
    model.generate(**inputs, max_new_tokens=1)  # The first batch tries the step.
    with mock.patch.object(ops, "_append_tokens", wraps=ops._append_tokens) as steps:
        output = with_logits(model, inputs, 30, do_sample=True)
    assert steps.call_count == 29
    assert worst_of(model, inputs, output) < FLOAT16_ERROR


def test_a_conversation_goes_on_from_the_callers_cache(model, eager):
    cache, tokens = transformers.DynamicCache(config=model.config), prompt_of(12)
    for turn in (model, model, eager, model):
        tokens, logits = generated(turn, torch.cat([tokens, prompt_of(3)], 1), 6, cache=cache)
        assert cache.get_seq_length() == tokens.shape[1] - 1
        assert worst_error(model, tokens, logits) < FLOAT16_ERROR


def test_beams_take_their_states_along(model, eager):
    options = {"max_new_tokens": 8, "num_beams": 3, "num_return_sequences": 3}
    assert torch.equal(*(each.generate(prompt_of(4), **options) for each in (model, eager)))


def test_a_text_goes_on_after_an_image_with_positions_on_three_axes():
    rotations = {"rope_type": "default", "rope_theta": 100.0, "partial_rotary_factor": 1.0}
    rotations |= {"mrope_section": [4, 2, 2], "mrope_interleaved": True}
    vision = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2}
    vision |= {"out_hidden_size": 64, "patch_size": 2, "num_position_embeddings": 16}
    text = SIZES | GATED | HYBRIDS["qwen3_5_text"] | {"rope_parameters": rotations}
    torch.manual_seed(0)
    config = transformers.Qwen3_5Config(text_config=text, vision_config=vision, image_token_id=9)
    model = transformers.Qwen3_5ForConditionalGeneration(config).eval().requires_grad_(False)
    prompt = torch.tensor([[1, 9, 9, 9, 9, 2, 5]])
    image = {"pixel_values": torch.randn(16, 24), "image_grid_thw": torch.tensor([[1, 4, 4]])}
    image["mm_token_type_ids"] = (prompt == 9).long()
    expected = generated(model, prompt, 10, **image)[1]
    logits = generated(quip_torch.compile_generation(model), prompt, 10, **image)[1]
    assert (logits - expected).abs().max() < FLOAT16_ERROR * expected.std()


def test_a_quantized_one_gives_a_program_in_cpp_the_same_tokens(build, tmp_path):
    model, prompt = dense_model("lfm2", **GATED, **HYBRIDS["lfm2"]), prompt_of(6)
    quip_torch.quantize(model, [prompt_of(200)], bits=4)
    quip_torch.export_step(quip_torch.compile_generation(model), tmp_path)
    assert worst_error(model, *generated(model, prompt, 20)) < INT8_ERROR
    written = list(map(int, run_example(build, tmp_path, *prompt[0].tolist()).stdout.split()))
    step = loop._compiled[model].step_of(model)
    with step.start(model) as text, no_eager_pass():
        parts = [prompt, *torch.tensor(written[:-1]).view(-1, 1, 1)]
        logits = torch.cat(list(map(text.append, parts)))
    assert logits.argmax(1).tolist() == written
    assert worst_error(model, torch.cat([prompt, torch.tensor([written])], 1), logits) < INT8_ERROR
