"""Several texts at once, against each text alone in eager mode."""

from types import MethodType

import pytest
import quip_torch
import torch
import transformers
from families import (
    FAMILIES,
    FLOAT16_ERROR,
    INT8_ERROR,
    dense_model,
    eager_model,
    no_eager_pass,
    prompt_of,
    worst_error,
)

pytestmark = pytest.mark.filterwarnings("error:quip. .*eager mode")


def padded(lengths, width):
    mask = torch.arange(width).flip(0) < torch.tensor(lengths)[:, None]
    tokens = torch.zeros(mask.shape, dtype=torch.long)
    tokens[mask] = torch.cat([prompt_of(length)[0] for length in lengths])
    return {"input_ids": tokens, "attention_mask": mask.long()}


def with_logits(model, inputs, count, **options):
    options |= {"return_dict_in_generate": True, "output_logits": True, "pad_token_id": 0}
    return model.generate(**inputs, max_new_tokens=count, **options)


def worst_of(model, inputs, output):
    starts = (inputs["attention_mask"] == 0).sum(1)
    rows = zip(starts, output.sequences, torch.stack(output.logits, 1), strict=True)
    return max(worst_error(model, tokens[None, start:], logits) for start, tokens, logits in rows)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("lengths", "width"), [([7, 7], 7), ([3], 5), ([1, 200, 55, 2, 130], 201), ([2, 1] * 70, 2)]
)
def test_each_text_gets_its_own_logits(family, lengths, width):
    model, inputs = quip_torch.compile_generation(eager_model(family)), padded(lengths, width)
    with no_eager_pass():
        output = with_logits(model, inputs, 12, do_sample=True)
    assert worst_of(model, inputs, output) < 1.5 * INT8_ERROR  # The worst of far more logits.


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
def test_padded_conversations_go_on_from_the_callers_cache(family):
    model, inputs = quip_torch.compile_generation(eager_model(family)), padded([2, 11, 5], 12)
    cache = transformers.DynamicCache(config=model.config)
    for turn in (model, model, eager_model(family), model):
        output = with_logits(turn, inputs, 4, cache=cache)
        assert cache.get_seq_length() == output.sequences.shape[1] - 1
        assert worst_of(model, inputs, output) < INT8_ERROR
        mask = torch.nn.functional.pad(inputs["attention_mask"], (0, 4), value=1)
        inputs = {"input_ids": output.sequences, "attention_mask": mask}


@pytest.mark.parametrize("as_dict", [False, True])
def test_a_text_that_has_ended_is_padded_and_the_others_go_on(as_dict):
    model = quip_torch.compile_generation(dense_model("llama", **FAMILIES["llama"]))
    inputs = padded([3, 6, 4], 6) | {"max_new_tokens": 12, "no_repeat_ngram_size": 1}
    whole = model.generate(**inputs, pad_token_id=0)
    ends = whole[[0, 2], [8, 13]]
    is_end = torch.isin(whole[:, 6:], ends).long()
    expected = whole[:, 6:].masked_fill(is_end.cumsum(1) > is_end, 1)
    output = model.generate(
        **inputs, eos_token_id=ends.tolist(), pad_token_id=1, return_dict_in_generate=as_dict
    )
    written = (output.sequences if as_dict else output)[:, 6:]
    assert torch.equal(written, expected[:, : written.shape[1]]) and written.shape[1] > 3
    assert (written[0, 3:] == 1).all() and (expected[:, written.shape[1] :] == 1).all()


@pytest.mark.parametrize("lengths", [[130], [2, 9, 5]])
def test_beams_find_what_they_do_in_eager_mode_and_leave_their_cache(lengths):
    torch.manual_seed(0)
    model, inputs = dense_model("llama", **FAMILIES["llama"]), padded(lengths, max(lengths))
    options = {"num_beams": 3, "num_return_sequences": 2, "output_scores": True}
    expected = with_logits(model, inputs, 6, **options)
    quip_torch.compile_generation(model).generate(**padded([2, 2], 2), max_new_tokens=1)
    with no_eager_pass():
        output = with_logits(model, inputs, 6, **options)
    assert output.sequences.equal(expected.sequences)
    assert (output.sequences_scores - expected.sequences_scores).abs().max() < FLOAT16_ERROR
    keys, wanted = (each.cache.layers[2].keys for each in (output, expected))
    assert keys.shape == wanted.shape and (keys - wanted)[:, :, -7:].abs().max() < FLOAT16_ERROR


def test_a_model_that_counts_its_own_positions_runs_several_texts_eagerly():
    model = dense_model("gpt2")

    def forward(self, *given, position_ids=None, **named):
        return type(self).forward(self, *given, **named)

    model.transformer.forward = MethodType(forward, model.transformer)
    quip_torch.compile_generation(model).generate(prompt_of(4), max_new_tokens=2)
    with pytest.warns(match="eager mode, because it has several sequences"):
        model.generate(**padded([4, 4], 4), max_new_tokens=2)
    with pytest.warns(match="eager mode, because its prompt is padded"):
        model.generate(**padded([3], 4), max_new_tokens=2)
    with pytest.warns(match="eager mode, because it has positions of its own"):
        model.generate(prompt_of(2), position_ids=torch.tensor([[3, 4]]), max_new_tokens=2)
