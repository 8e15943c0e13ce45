"""`generate` through a compiled step, against eager mode."""

import copy
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import MethodType
from unittest import mock

import pytest
import quip_torch
import torch
import transformers
from families import (
    CONTEXT,
    FAMILIES,
    FLOAT16_ERROR,
    GATED,
    INT8_ERROR,
    SIZES,
    VOCABULARY,
    dense_model,
    eager_model,
    generated,
    letters,
    no_eager_pass,
    prompt_of,
    worst_error,
)
from quip_torch.library import ops

pytestmark = pytest.mark.filterwarnings("error:quip. .*eager mode")


@pytest.fixture
def model():
    return quip_torch.compile_generation(eager_model())


@pytest.mark.parametrize("family", FAMILIES)
def test_the_logits_are_the_models_at_every_length(family):
    model = quip_torch.compile_generation(eager_model(family))
    for length, count in [(1, CONTEXT - 1), (2, 2), (128, 2), (129, 2), (CONTEXT - 2, 2)]:
        with no_eager_pass():
            tokens, logits = generated(model, prompt_of(length), count, do_sample=True)
        assert len(logits) == count
        assert worst_error(model, tokens, logits) < INT8_ERROR


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gemma2", GATED | {"head_dim": 16, "sliding_window": 9, "attn_logit_softcapping": 0.1}),
        ("opt", {"ffn_dim": 32, "init_std": 0.1}),
        # There its own preparation of the inputs drops the cache.
        ("phi3", GATED | {"original_max_position_embeddings": 20}),
        # Its later layers read the keys and values of earlier ones.
        (
            "gemma4_text",
            GATED
            | {
                "head_dim": 16,
                "global_head_dim": 32,
                "sliding_window": 9,
                "hidden_size_per_layer_input": 0,
            }
            | {"num_hidden_layers": 4, "num_kv_shared_layers": 2}
            | {"layer_types": ["sliding_attention", "full_attention"] * 2},
        ),
    ],
)
def test_other_families_match_eager_mode(family, settings):
    model = quip_torch.compile_generation(dense_model(family, **settings))
    with no_eager_pass():
        tokens, logits = generated(model, prompt_of(12), 30, do_sample=True)
    assert worst_error(model, tokens, logits) < FLOAT16_ERROR * (3 if "gemma4" in family else 1)


def test_attention_with_sinks_follows_their_values():
    experts = {"num_local_experts": 2, "num_experts_per_tok": 2}
    model = dense_model("gpt_oss", **GATED, **experts, head_dim=16, sliding_window=9)
    quip_torch.quantize(model, [prompt_of(200)], bits=8)
    quip_torch.compile_generation(model)
    before = generated(model, prompt_of(12), 30)
    model.model.layers[0].self_attn.sinks.copy_(torch.tensor([-9, 0, 3, 9]))
    assert worst_error(model, *before) > INT8_ERROR
    assert worst_error(model, *generated(model, prompt_of(12), 30)) < INT8_ERROR


def test_rotations_that_change_with_the_length_have_a_step_until_then():
    rotations = {"rope_type": "longrope", "short_factor": [1.5] * 8, "long_factor": [4.0] * 8}
    model = dense_model(
        "phi3", **GATED, original_max_position_embeddings=20, rope_parameters=rotations
    )
    eager = copy.deepcopy(model)
    quip_torch.compile_generation(model)
    with pytest.warns(match="eager mode, because it may pass 20 tokens"):
        assert generated(model, prompt_of(12), 10)[1].equal(generated(eager, prompt_of(12), 10)[1])
    with mock.patch.object(ops, "_append_tokens", wraps=ops._append_tokens) as steps:
        assert worst_error(eager, *generated(model, prompt_of(12), 8)) < FLOAT16_ERROR
    assert steps.call_count >= 8


def test_positions_of_the_callers_own_are_continued():
    model = dense_model("llama", **FAMILIES["llama"])
    options = {"position_ids": torch.tensor([[3, 4, 50, 51]])}
    expected = generated(model, prompt_of(4), 6, **options)[1]
    logits = generated(quip_torch.compile_generation(model), prompt_of(4), 6, **options)[1]
    assert (logits - expected).abs().max() < FLOAT16_ERROR * expected.std()


def test_a_multimodal_model_reads_an_image_eagerly_and_writes_by_the_step():
    vision = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    vision |= {"num_attention_heads": 1, "image_size": 28, "patch_size": 14}
    config = transformers.Gemma3Config(
        text_config=SIZES | FAMILIES["gemma3_text"],
        vision_config=vision,
        mm_tokens_per_image=4,
        image_token_index=VOCABULARY - 1,
    )
    model = transformers.Gemma3ForConditionalGeneration(config).eval().requires_grad_(False)
    model.model.multi_modal_projector.mm_input_projection_weight.normal_()
    eager = copy.deepcopy(model)
    quip_torch.compile_generation(model)
    with no_eager_pass():
        tokens, logits = generated(model, prompt_of(5), 20)
    assert worst_error(model, tokens, logits) < FLOAT16_ERROR

    prompt = torch.tensor([[1, *[VOCABULARY - 1] * 4, 2]])
    image = {"pixel_values": torch.randn(1, 3, 28, 28), "token_type_ids": (prompt > 2).long()}
    with mock.patch.object(ops, "_append_tokens", wraps=ops._append_tokens) as steps:
        logits = generated(model, prompt, 20, **image)[1]
    expected = generated(eager, prompt, 20, **image)[1]
    assert steps.call_count == 19
    assert (logits - expected).abs().max() < FLOAT16_ERROR * expected.std()


def test_a_subclass_that_prepares_its_own_inputs_runs_eagerly(model):
    class Own(type(model)):
        def prepare_inputs_for_generation(self, *arguments, **options):
            return super().prepare_inputs_for_generation(*arguments, **options)

    model.__class__ = Own
    with pytest.warns(match="eager mode, because it prepares each step's inputs in a way of its"):
        model.generate(prompt_of(4), max_new_tokens=2)


def test_a_seed_gives_one_text_with_or_without_its_scores(model):
    def text(seed, **options):
        torch.manual_seed(seed)
        return generated(model, prompt_of(5), 20, do_sample=True, top_p=0.9, **options)[0].tolist()

    assert text(1) == text(1, output_scores=True) != text(2)


@pytest.mark.filterwarnings("error:quip")
@pytest.mark.parametrize("place", ["argument", "configuration", "model"])
def test_stop_strings_end_a_text_in_the_step(model, place, monkeypatch):
    tokenizer, prompt = letters(), prompt_of(5)
    options = {"max_new_tokens": 30, "no_repeat_ngram_size": 1}
    whole = model.generate(prompt, **options)[0].tolist()
    stop = tokenizer.decode(whole[11:13])
    if place == "model":
        monkeypatch.setattr(model.generation_config, "stop_strings", stop)
    else:
        options["stop_strings"] = stop
    given = [transformers.GenerationConfig(**options)] if place == "configuration" else []
    with no_eager_pass(), mock.patch.object(tokenizer, "get_vocab", side_effect=AssertionError):
        stopped = model.generate(prompt, *given, tokenizer=tokenizer, **({} if given else options))
    assert stopped[0].tolist() == whole[:13]
    assert all(config.stop_strings == stop for config in given)


def test_other_searches_and_refusals_stay_transformers_own(model):
    prompt = prompt_of(5)
    assert model.generate(prompt, max_new_tokens=2, custom_generate=lambda *_, **__: "own") == "own"
    with mock.patch.object(type(model), "_assisted_decoding", return_value="assisted"):
        assert model.generate(prompt, max_new_tokens=2, prompt_lookup_num_tokens=2) == "assisted"
    with pytest.raises(ValueError, match="`streamer` cannot be used with beam search"):
        model.generate(prompt, max_new_tokens=2, num_beams=2, streamer=mock.Mock())
    with pytest.raises(ValueError, match="could not locate a tokenizer"):
        model.generate(prompt, max_new_tokens=2, stop_strings="a")


def test_a_call_that_falls_back_to_eager_mode_keeps_its_streamer(model):
    streamer = mock.Mock()
    with pytest.warns(UserWarning, match="does not use the model's dynamic cache"):
        model.generate(
            prompt_of(5), min_new_tokens=3, max_new_tokens=3, use_cache=False, streamer=streamer
        )
    assert (streamer.put.call_count, streamer.end.call_count) == (4, 1)


def test_processors_stopping_and_streaming_work_as_before(model):
    prompt, streamer = prompt_of(5), mock.Mock()
    options = {"max_new_tokens": 30, "no_repeat_ngram_size": 1}
    whole = model.generate(prompt, **options)[0].tolist()
    assert len(set(whole)) == 35
    with no_eager_pass():
        stopped = model.generate(prompt, eos_token_id=whole[12], streamer=streamer, **options)
    assert stopped[0].tolist() == whole[:13]
    streamed = [call.args[0].tolist() for call in streamer.put.call_args_list]
    assert streamed == [[whole[:5]], *([token] for token in whole[5:13])]
    streamer.end.assert_called_once()


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
@pytest.mark.parametrize("has_layers", [True, False])
def test_a_conversation_goes_on_from_the_callers_cache(family, has_layers):
    model, tokens = quip_torch.compile_generation(eager_model(family)), prompt_of(12)
    cache = transformers.DynamicCache(config=model.config if has_layers else None)
    for turn in (model, model, eager_model(family), model):
        tokens, logits = generated(turn, torch.cat([tokens, prompt_of(3)], 1), 6, cache=cache)
        assert cache.get_seq_length() == tokens.shape[1] - 1
        assert worst_error(model, tokens, logits) < INT8_ERROR


def test_a_prompt_of_embeddings(model):
    prompt = prompt_of(7)
    embeddings = model.get_input_embeddings()(prompt)
    tokens, logits = generated(model, None, 5, inputs_embeds=embeddings)
    assert worst_error(model, torch.cat([prompt, tokens], 1), logits) < INT8_ERROR


def test_threads_generate_side_by_side(model):
    def run(length):
        return generated(model, prompt_of(length), 40)[1]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, range(1, 9)))
    assert all(map(torch.equal, together, map(run, range(1, 9))))


@pytest.mark.skipif(torch.get_num_threads() == 1, reason="one thread has no team")
def test_no_idle_team_is_left_to_slow_another_threads_text(model):
    def threads_after(work):
        torch.ones(1 << 20).sum()
        work()
        time.sleep(0.1)  # A thread that has ended stays listed for a moment.
        return len(os.listdir("/proc/self/task"))

    with_team = threads_after(lambda: None)
    assert threads_after(lambda: quip_torch.compile_generation(model)) < with_team
    assert threads_after(lambda: model.generate(prompt_of(4), max_new_tokens=2)) < with_team


def test_the_step_follows_a_changed_model(model):
    def replace_layer():
        layers = model.model.layers
        layers[0].mlp.up_proj = copy.deepcopy(layers[1].mlp.gate_proj)

    def change_gain():
        model.model.layers[1].self_attn.scaling *= 3

    def load_weights():
        layers = model.model.layers
        layers[2].load_state_dict(layers[0].state_dict())

    for change in (
        lambda: model.model.norm.weight.neg_(),
        replace_layer,
        change_gain,
        load_weights,
    ):
        before = generated(model, prompt_of(9), 4)
        change()
        assert worst_error(model, *before) > INT8_ERROR
        assert worst_error(model, *generated(model, prompt_of(9), 4)) < INT8_ERROR


def follows_eager_mode(model):
    return worst_error(model, *generated(model, prompt_of(9), 2)) < INT8_ERROR


def test_no_series_of_patches_leaves_the_step_stale(model):
    norm, file = model.model.norm, sys.modules[type(model).__module__]
    kind, original, rotate_half = type(norm), type(norm).forward, file.rotate_half

    def patch(place):
        signs = torch.randn(64).sign()

        def forward(self, input):
            return original(self, input) * signs

        if place == "instance":
            return mock.patch.object(norm, "forward", lambda input: forward(norm, input))
        if place == "method":
            return mock.patch.object(norm, "forward", MethodType(forward, norm))
        if place == "class":
            return mock.patch.object(kind, "forward", forward)
        return mock.patch.object(file, "rotate_half", lambda x: rotate_half(x) * signs[:16])

    # A patch soon gets the address of the one before it.
    for place in ["instance"] * 8 + ["method", "class", "class", "function", "function"]:
        with patch(place):
            assert follows_eager_mode(model), place
    assert follows_eager_mode(model)


def test_a_hook_on_every_module_is_never_skipped(model):
    calls = []
    with (
        torch.nn.modules.module.register_module_forward_hook(lambda own, *_: calls.append(own)),
        pytest.warns(match="eager mode, because there is a hook on every module"),
    ):
        model.generate(prompt_of(4), max_new_tokens=3)
    assert calls.count(model) == 3


def test_tracing_again_loads_no_code_again(model):
    def mappings_after(changes):
        for _ in range(changes):
            model.model.norm.weight.data = model.model.norm.weight.data.clone()
            assert follows_eager_mode(model)
        return Path("/proc/self/maps").read_text().count("wrapper.so")

    assert mappings_after(1) == mappings_after(3) > 0


def test_another_thread_may_run_the_model_while_it_is_traced(model):
    prompt = prompt_of(4)
    expected, outputs = model(prompt).logits, []

    def forward(input, original=model.model.norm.forward):
        if threading.current_thread() is threading.main_thread():
            with ThreadPoolExecutor(1) as pool:
                outputs.append(pool.submit(model, prompt).result().logits)
        return original(input)

    model.model.norm.forward = forward
    model.generate(prompt_of(4), max_new_tokens=1)
    assert outputs and all(torch.equal(output, expected) for output in outputs)


def test_a_padding_token_does_not_stop_the_step():
    model = eager_model("gpt2")
    model.config.pad_token_id = 0
    assert follows_eager_mode(quip_torch.compile_generation(model))


def test_a_compiled_model_still_pickles(model):
    restored = pickle.loads(pickle.dumps(model))
    assert torch.equal(restored(prompt_of(4)).logits, model(prompt_of(4)).logits)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"attention_mask": torch.tensor([[1, 0, 1, 1]])}, "its prompt is padded elsewhere"),
        ({"output_hidden_states": True}, "it asks for attentions or hidden states"),
        ({"use_cache": False}, "it does not use the model's dynamic cache"),
    ],
)
def test_a_call_that_the_step_cannot_serve_runs_eagerly(model, options, reason):
    eager = eager_model()
    torch.manual_seed(1)
    with pytest.warns(match=f"this call of generate runs in eager mode, because {reason}"):
        actual = generated(model, prompt_of(4), 3, **options)
    torch.manual_seed(1)
    assert all(map(torch.equal, actual, generated(eager, prompt_of(4), 3, **options)))


def test_a_hook_is_never_skipped(model):
    hook = mock.Mock(return_value=None)
    model.model.norm.register_forward_hook(hook)
    with pytest.warns(match="eager mode, because 'model.norm' has a hook"):
        model.generate(prompt_of(4), max_new_tokens=3)
    assert hook.call_count == 3


@pytest.mark.parametrize(
    ("family", "settings", "reason"),
    [
        ("jetmoe", {"kv_channels": 8, "intermediate_size": 8}, "it does not attend to each layer"),
        ("minimax", GATED | {"num_local_experts": 2, "head_dim": 8}, ".*uses cache of its own"),
    ],
)
def test_a_model_that_has_no_step_runs_eagerly(family, settings, reason, tmp_path):
    model = dense_model(family, **settings)
    expected = model.generate(prompt_of(4), max_new_tokens=3)
    with pytest.warns(match=f"the model runs in eager mode, because {reason}"):
        quip_torch.compile_generation(model)
    assert torch.equal(model.generate(prompt_of(4), max_new_tokens=3), expected)
    with pytest.raises(ValueError, match=f"has no compiled step, because {reason}"):
        quip_torch.export_step(model, tmp_path / "step")
    assert not (tmp_path / "step").exists()


def test_other_things_are_refused():
    with pytest.raises(TypeError, match="model must be a model of transformers .*, got a Linear"):
        quip_torch.compile_generation(torch.nn.Linear(2, 2))


def test_a_token_or_position_outside_the_tables_is_an_error(model):
    with pytest.raises(IndexError, match="320"):
        model.generate(torch.tensor([[1, 320]]), max_new_tokens=1)
    gpt2 = quip_torch.compile_generation(eager_model("gpt2"))
    with pytest.raises(IndexError, match="must lie in the model's tables, .* positions 300 to 300"):
        gpt2.generate(prompt_of(CONTEXT), max_new_tokens=2)
