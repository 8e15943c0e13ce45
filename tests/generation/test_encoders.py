"""An encoder's compiled forward, against eager mode."""

import copy
import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import quip_torch
import torch
import transformers
from families import CONTEXT, FLOAT16_ERROR, INT8_ERROR, SIZES, VOCABULARY, dense_model
from quip_torch.library import ops

pytestmark = pytest.mark.filterwarnings("error:quip. .*eager mode")


def encoder(family, kind=transformers.AutoModel, **settings):
    torch.manual_seed(0)
    sizes = SIZES | {"intermediate_size": 96, "pad_token_id": 0} | settings
    model = kind.from_config(transformers.AutoConfig.for_model(family, **sizes))
    return model.eval().requires_grad_(False)


def texts(*lengths):
    mask = (torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]).long()
    return {"input_ids": torch.randint(1, VOCABULARY, mask.shape) * mask, "attention_mask": mask}


def worst_error(model, **inputs):
    """Of any output, in units of its spread. Only the step may have computed it."""
    expected = type(model).forward(model, **inputs)
    with mock.patch.object(ops, "_encode", wraps=ops._encode) as steps:
        actual = model(**inputs)
    assert steps.called and type(actual) is type(expected) and list(actual) == list(expected)
    return max((actual[name] - part).abs().max() / part.std() for name, part in expected.items())


@pytest.fixture
def model():
    model = encoder("bert")
    quip_torch.quantize(model, [texts(*[64] * 8)], bits=4)
    return quip_torch.compile_forward(model)


@pytest.mark.parametrize("lengths", [[1], [9], [CONTEXT], [3, 140], [130, 1, 20], [5] * 9])
def test_it_gives_the_models_outputs_also_for_the_padding(model, lengths):
    inputs = texts(*lengths)
    assert worst_error(model, **inputs) < INT8_ERROR
    assert worst_error(model, input_ids=inputs["input_ids"], return_dict=True) < INT8_ERROR
    assert worst_error(model, **inputs, token_type_ids=inputs["input_ids"] % 2) < INT8_ERROR


def test_a_classifier_with_sliding_windows():
    kind, layers = (
        transformers.AutoModelForSequenceClassification,
        ["sliding_attention", "full_attention"],
    )
    model = encoder("modernbert", kind, local_attention=8, layer_types=layers, num_labels=20)
    quip_torch.compile_forward(model)
    for lengths in ([40], [3, 150, 20]):
        assert worst_error(model, **texts(*lengths)) < FLOAT16_ERROR


def test_a_model_with_attention_of_its_own_is_compiled_whole():
    model = quip_torch.compile_forward(encoder("mpnet", num_hidden_layers=1))
    assert worst_error(model, **texts(3, 40, 20)) < 1e-4


def test_a_model_that_goes_another_way_for_a_long_text_runs_eagerly():
    model = encoder("bert")
    pool = model.pooler.forward
    model.pooler.forward = lambda states: pool(states) if states.shape[1] < 100 else -pool(states)
    with pytest.warns(match="eager mode, because the step's pooler_output and its own differ"):
        quip_torch.compile_forward(model)


def test_threads_and_other_texts_change_no_result(model):
    inputs = texts(*[30] * 5)["input_ids"]
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(lambda row: model(row[None])[0], inputs))
    assert torch.cat(alone).equal(model(inputs)[0])


def test_it_follows_a_changed_model(model):
    inputs, (first, second) = texts(9), model.encoder.layer
    norm = second.output.LayerNorm
    for change in (
        norm.weight.neg_,
        lambda: setattr(norm.weight, "data", -norm.weight),
        lambda: setattr(norm, "bias", torch.nn.Parameter(norm.bias + 1, requires_grad=False)),
        lambda: setattr(first.attention.self, "scaling", 5.0),
        lambda: setattr(second, "intermediate", copy.deepcopy(first.intermediate)),
    ):
        before = model(**inputs)[0]
        change()
        assert (model(**inputs)[0] - before).abs().max() > 2 * INT8_ERROR
        assert worst_error(model, **inputs) < 2 * INT8_ERROR
    model.pooler.register_forward_hook(lambda *_: torch.zeros(()))
    with pytest.warns(match="eager mode, because 'pooler' has a hook"):
        assert model(**inputs).pooler_output == 0


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"attention_mask": torch.tensor([[0, 1, 1]])}, "a text is empty, or padded elsewhere"),
        ({"attention_mask": torch.ones(1, 3)}, "its attention_mask is no int64 matrix"),
        ({"output_hidden_states": True}, "it passes output_hidden_states"),
        ({"return_dict": False}, "it passes return_dict"),
        ({"position_ids": torch.tensor([[3, 4, 5]])}, "it passes position_ids"),
    ],
)
def test_a_call_that_the_step_cannot_serve_runs_eagerly(model, options, reason):
    inputs = texts(3) | options
    with pytest.warns(match=f"this call of forward runs in eager mode, because {reason}"):
        assert model(**inputs)[0].equal(type(model).forward(model, **inputs)[0])


def test_gradients_come_from_eager_mode(model):
    weight = model.embeddings.LayerNorm.weight.requires_grad_()
    with torch.no_grad():
        assert worst_error(model, **texts(9)) < INT8_ERROR
    with pytest.warns(match="eager mode, because it needs gradients"):
        model(**texts(9)).pooler_output.sum().backward()
    assert weight.grad.any()


def test_it_keeps_its_signature_and_can_be_copied_and_traced(model):
    tokens = texts(9)["input_ids"]
    expected = type(model).forward(model, tokens)[0]
    assert "token_type_ids" in inspect.signature(model.forward).parameters
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        other.embeddings.LayerNorm.weight.neg_()
        assert not other(tokens)[0].equal(expected)
        other.embeddings.LayerNorm.weight.neg_()
        assert other(tokens)[0].equal(expected)
    assert "quip.linear" in str(torch.export.export(model, (tokens,)).graph)


def test_it_may_be_quantized_afterwards():
    models, batch = (encoder("bert"), quip_torch.compile_forward(encoder("bert"))), texts(*[64] * 8)
    for each in models:
        quip_torch.quantize(each, [batch], bits=4)
    assert all(map(torch.equal, *(each.state_dict().values() for each in models)))
    assert worst_error(models[1], **texts(9)) < INT8_ERROR


def test_a_token_outside_the_table_is_an_error(model):
    with pytest.raises(IndexError, match=f"tables, got tokens 1 to {VOCABULARY}"):
        model(torch.tensor([[1, VOCABULARY]] * 4))


def test_other_things_are_refused_or_run_eagerly():
    with pytest.raises(TypeError, match="must be or hold a model of transformers, got a Linear"):
        quip_torch.compile_forward(torch.nn.Linear(2, 2))
    with pytest.warns(match="eager mode, because its attention is neither to the whole text"):
        quip_torch.compile_forward(dense_model("llama", intermediate_size=8))
