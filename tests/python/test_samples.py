"""sample_batches, and the conversations that it has a model write."""

import copy
import itertools
import re
from random import Random

import pytest
import quip_torch
import torch
from nets import is_unchanged, snapshot
from quip_torch import sampling
from quip_torch.language import samples
from quip_torch.language.chat_template import render
from quip_torch.language.conversations import Conversations
from tiny_language_model import (
    CONTEXT,
    TEMPLATES,
    VOCABULARY,
    make_chat,
    make_model,
    make_tokenizer,
)


def sampled(model, tokenizer, **options):
    batches = quip_torch.sample_batches(model, tokenizer, **options)
    return torch.cat([batch["input_ids"] for batch in batches])


def conversation(style, reply):
    """What a writer makes of a model that always draws the tokens of `reply`."""
    model, tokenizer = make_chat(style)
    writer = Conversations(model, tokenizer).writer(Random(1))
    script, tokens = tokenizer.encode(reply), [next(writer)[0]]
    while len(tokens) < 1500:
        # It goes on with the reply, or begins it again if the writer has put in other tokens.
        done = max(n for n in range(len(script)) if tokens[len(tokens) - n :] == script[:n])
        tokens.append(writer.send(script[done])[0])
    return tokenizer, tokenizer.decode(tokens)


@pytest.mark.parametrize(
    ("style", "end"),
    [("system", "<end>"), ("alternating", "<end>"), ("thinking", "<end>"), ("words", "~" * 300)],
)
def test_the_turns_are_those_that_the_template_writes(style, end):
    tokenizer, text = conversation(style, "~~" + end)
    # A turn's content is an opener, if it is a question, and then what the model drew.
    content = r"((?:(?!User:|Bot:)[^<~])*~+)"

    def pattern(count):
        roles = itertools.cycle(["user", "assistant"])
        rendered = render(tokenizer, [{"role": next(roles), "content": "X"} for _ in range(count)])
        # A past answer loses its tag for thinking when it is rendered again, but it was written.
        rendered = rendered.replace("model\nX", "model\n<think>X")
        return re.escape(rendered).replace("X", content)

    assert re.match(pattern(1), text)
    assert re.search(pattern(3), text)
    assert len(re.findall(pattern(1), text)) > 1


def test_a_marker_of_plain_words_that_the_model_writes_is_not_written_twice():
    _, text = conversation("words", "~\nBot:~\nUser:")
    assert text.count("~\nBot:") > 5
    assert not re.search(r"Bot:\s*Bot:", text)


@pytest.mark.parametrize("style", TEMPLATES)
@pytest.mark.parametrize("share", [0, 0.75, 1])
def test_the_share_of_conversations(style, share):
    model, tokenizer = make_chat(style)
    opening = render(tokenizer, [{"role": "user", "content": "X"}]).partition("X")[0].rstrip()
    texts = tokenizer.batch_decode(sampled(model, tokenizer, sequences=8, conversations=share))
    assert sum(text.startswith(opening) for text in texts) == 8 * share
    assert len(set(texts)) == 8


@pytest.mark.parametrize(("kind", "adds_start"), [("gpt2", False), ("gemma2", True)])
def test_plain_samples_are_packed_and_are_those_without_a_cache(kind, adds_start, monkeypatch):
    model = make_model(kind)

    def begin(_):
        history = []
        return lambda new, _: history.append(new) or model(torch.cat(history, 1)).logits[:, -1]

    options = {"vocabulary_size": VOCABULARY, "group_size": 6, "start": [0] * adds_start}
    expected = sampling.sample(begin, (6, 20), seed=5, **options)
    monkeypatch.setattr(samples, "CACHE_BYTES", 25_000)  # A few samples at a time.
    options = {"sequences": 3, "length": 39, "sample_length": 24, "seed": 5}
    tokens = sampled(model, make_tokenizer(adds_start), **options)
    assert tokens.equal(expected.view(3, 40)[:, :39])
    assert tokens[:, ::20].eq(0).all() == adds_start


@pytest.mark.parametrize("tokens", [1, 3])
@pytest.mark.parametrize("options", [{}, {"scale": 2}, {"attn_mask": torch.arange(5)[None] > 1}])
def test_attention_with_shared_keys_is_unchanged_while_sampling(tokens, options):
    def step(*_):
        results.append(attend())
        return torch.zeros(1, 2)

    def attend():
        return torch.nn.functional.scaled_dot_product_attention(*inputs, enable_gqa=True, **options)

    inputs = [torch.randn(4, 6, tokens, 8), torch.randn(4, 2, 5, 8), torch.randn(4, 2, 5, 7)]
    results = []
    sampling.sample(lambda _: step, (1, 2), vocabulary_size=2, group_size=1, seed=0)
    torch.testing.assert_close(results, [attend()])


def test_a_writers_temperature_is_used():
    def writer(temperature):
        drawn = 0
        while True:
            drawn = yield drawn, temperature

    def begin(count):
        return lambda *_: torch.tensor([0.0, 1.0]).expand(count, 2)

    options = {"vocabulary_size": 2, "group_size": 2, "seed": 0, "writers": {1: writer(0.5)}}
    shares = sampling.sample(begin, (2, 2000), **options).float().mean(1)
    assert shares.tolist() == pytest.approx(torch.tensor([1.0, 2.0]).sigmoid().tolist(), abs=0.03)


def test_it_is_seeded_runs_in_float32_and_leaves_the_model_as_it_was():
    model, tokenizer = make_chat("system")
    wide = copy.deepcopy(model.half()).float()
    before, random_state, types = snapshot(model.train()), torch.get_rng_state(), set()
    model.lm_head.register_forward_hook(lambda _, __, output: types.add(output.dtype))
    tokens = sampled(model, tokenizer)
    assert (tokens.shape, types) == ((24, CONTEXT), {torch.float32})
    assert model.training and model.dtype == torch.float16 and is_unchanged(model, before)
    assert torch.get_rng_state().equal(random_state)
    assert sampled(wide, tokenizer).equal(tokens)
    assert not sampled(wide, tokenizer, seed=1).equal(tokens)


@pytest.mark.parametrize(
    ("template", "reason"),
    [
        ("{{ raise_exception('needs tools') }}", "refuses the conversation: needs tools"),
        ("{{ messages[-1].content }}", "must write every turn"),
        ("~" * 40 + TEMPLATES["words"], r"opening takes \d+ of 64 tokens"),
    ],
)
def test_a_template_that_cannot_be_used_gives_plain_text_and_a_warning(template, reason):
    model, tokenizer = make_model(), make_tokenizer()
    plain = sampled(model, tokenizer, sequences=2)
    tokenizer.chat_template = template
    with pytest.warns(UserWarning, match=f"plain text only, because .*{reason}"):
        assert sampled(model, tokenizer, sequences=2).equal(plain)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sequences": 0}, "sequences must be a whole number of at least 1, got 0"),
        ({"length": 65}, "length must be a whole number from 2 to 64, got 65"),
        ({"sample_length": 2.5}, "sample_length must be a whole number of at least 2, got 2.5"),
        ({"seed": -1}, "seed must be a whole number from 0 to"),
        ({"conversations": 60}, "conversations must be a share from 0 to 1, got 60"),
        ({"model": torch.nn.Linear(2, 2)}, "model must be a causal language model .* a Linear"),
        ({"tokenizer": "gpt2"}, "tokenizer must be a tokenizer of transformers, got a str"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sampled(**{"model": make_model(), "tokenizer": make_tokenizer()} | arguments)


def test_a_broken_model_is_refused():
    model = make_model()
    model.transformer.ln_f.bias[0] = torch.nan
    with pytest.raises(ValueError, match="logits must be finite, got NaN or inf at position=0"):
        sampled(model, make_tokenizer())
