"""`generate` through a CUDA graph, against eager mode."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import quip_torch
import torch
import transformers
from families import (
    CONTEXT,
    INT8_ERROR,
    dense_model,
    eager_model,
    generated,
    prompt_of,
    worst_error,
)
from quip_torch import cli
from quip_torch.generation import caches, graph, loop
from tokenizers import Tokenizer, models, pre_tokenizers
from vocabulary import BLOCKS, banded_llama

pytestmark = [
    pytest.mark.filterwarnings("error:quip. .*eager mode"),
    pytest.mark.usefixtures("graphs"),
]

_compiled = {}


@pytest.fixture
def model(device, graphs):
    """Shared, because even a compilation that torch has cached takes seconds."""
    if not _compiled:
        _compiled["llama"] = quip_torch.compile_generation(banded_llama().to(device))
    return _compiled["llama"]


@pytest.fixture
def appends(monkeypatch):
    spy = mock.create_autospec(graph.Text.append, side_effect=graph.Text.append)
    monkeypatch.setattr(graph.Text, "append", spy)
    return spy


def test_a_step_makes_four_launches_a_block_and_two_more_and_never_waits(
    model, device, count_launches, never_waiting
):
    prompt, token = prompt_of(5).to(device), prompt_of(1).to(device)
    states = caches.states_of(model(prompt, use_cache=True).cache)
    with loop._compiled[model].step_of(model).start(model, states, [5]) as text:
        logits, launches = count_launches(never_waiting()(lambda: text.append(token)))
    assert launches == 4 * BLOCKS + 2
    with pytest.raises(RuntimeError, match="called a synchronizing"), never_waiting():
        logits.sum().item()
    assert worst_error(model, torch.cat([prompt, token, token], 1), logits) < INT8_ERROR


@pytest.mark.parametrize("family", ["banded", "gpt2", "gemma3_text", "qwen3_moe"])
def test_the_logits_are_the_models_at_every_length(family, device, appends, request):
    if family == "banded":
        model = request.getfixturevalue("model")
    else:
        model = quip_torch.compile_generation(eager_model(family).to(device))
    for length, count in [(1, CONTEXT - 1), (2, 1), (255, 3), (256, 2), (CONTEXT - 2, 2)]:
        appends.reset_mock()
        with torch.compiler.set_stance("fail_on_recompile"):
            tokens, logits = generated(model, prompt_of(length).to(device), count, do_sample=True)
        assert appends.call_count == count - 1
        assert worst_error(model, tokens, logits) < INT8_ERROR


def test_stopping_and_streaming_work_as_before(model, device):
    prompt, streamer = prompt_of(5).to(device), mock.Mock()
    options = {"max_new_tokens": 30, "no_repeat_ngram_size": 1}
    whole = model.generate(prompt, **options)[0].tolist()
    assert len(set(whole)) == 35
    with torch.inference_mode():
        stopped = model.generate(prompt, eos_token_id=whole[12], streamer=streamer, **options)
    assert stopped[0].tolist() == whole[:13]
    streamed = [call.args[0] for call in streamer.put.call_args_list[1:]]
    assert all(token.is_cpu for token in streamed) and torch.cat(streamed).tolist() == whole[5:13]


def test_the_next_step_is_queued_before_the_host_waits(model, device, monkeypatch):
    events, mark, queue = [], graph.mark_stream, graph.Text._queue

    def marked(device):
        wait = mark(device)
        return lambda: (events.append("wait"), wait())

    monkeypatch.setattr(graph, "mark_stream", marked)
    monkeypatch.setattr(graph.Text, "_queue", lambda *own: (events.append("step"), queue(*own)))
    generated(model, prompt_of(5).to(device), 3)
    assert events == ["step", "wait"] * 3
    events.clear()
    generated(model, prompt_of(CONTEXT - 1).to(device), 2)  # No step may pass the last position.
    assert events == ["step", "wait", "wait"]


def test_a_conversation_goes_on_from_the_callers_cache(model, device):
    cache, tokens = transformers.DynamicCache(config=model.config), prompt_of(240).to(device)
    for _ in range(3):
        prompt = torch.cat([tokens, prompt_of(3).to(device)], 1)
        tokens, logits = generated(model, prompt, 6, cache=cache)
        assert cache.get_seq_length() == tokens.shape[1] - 1
        assert worst_error(model, tokens, logits) < INT8_ERROR


def test_a_text_with_a_nan_leaves_nothing_to_the_next(model, device):
    broken = torch.full((1, 40, 64), torch.nan, device=device)
    assert generated(model, None, 3, inputs_embeds=broken)[1].isnan().all()
    assert worst_error(model, *generated(model, prompt_of(4).to(device), 3)) < INT8_ERROR


def test_threads_generate_side_by_side(model, device):
    def run(length):
        return generated(model, prompt_of(length).to(device), 20)[1]

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(run, range(1, 7)))
    assert all(map(torch.equal, together, map(run, range(1, 7))))


def test_the_step_follows_a_changed_model_and_lets_it_go(device):
    model, prompt = (
        quip_torch.compile_generation(banded_llama().to(device)),
        prompt_of(9).to(device),
    )
    layers = model.model.layers
    for change in (
        model.model.norm.weight.neg_,
        lambda: layers[2].mlp.up_proj.load_state_dict(layers[0].mlp.gate_proj.state_dict()),
    ):
        before = generated(model, prompt, 4)
        change()
        assert worst_error(model, *before) > INT8_ERROR
        assert worst_error(model, *generated(model, prompt, 4)) < INT8_ERROR
    if device.type != "cuda":  # What stands in for a graph holds the model.
        loop._compiled[model].step_of(model)._free_rooms.clear()
    references = weakref.ref(model), weakref.ref(layers[0].mlp.up_proj.codes)
    model = layers = change = None
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_a_model_that_would_wait_for_the_device_runs_eagerly(device):
    rope = {"rope_type": "dynamic", "factor": 2.0}
    model = dense_model("llama", intermediate_size=32, rope_parameters=rope).to(device)
    expected = model.generate(prompt_of(4).to(device), max_new_tokens=3)
    with pytest.warns(match="eager mode, because its work depends on a tensor's values"):
        quip_torch.compile_generation(model)
    assert torch.equal(model.generate(prompt_of(4).to(device), max_new_tokens=3), expected)


def test_the_commands_replay_a_graph_if_asked(tmp_path, device, appends, capsys):
    banded_llama().save_pretrained(tmp_path)
    words = Tokenizer(models.WordLevel({f"w{index}": index for index in range(4096)}, "w0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    template = "{% for message in messages %}{{ message.content }} {% endfor %}"
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, chat_template=template)
    tokenizer.save_pretrained(tmp_path)

    def uses_graph(command, *flags):
        appends.reset_mock()
        words = [command, str(tmp_path), "w1 w2", "--tokens=9", f"--device={device}", *flags]
        assert cli.main(words) == 0
        assert len(capsys.readouterr().out.split()) >= 9
        return appends.call_count >= 8

    assert uses_graph("generate", "--compile") and uses_graph("chat", "--compile")
    assert not uses_graph("generate")
