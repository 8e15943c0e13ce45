"""The scores, against plain unbatched formulas on the model's whole output."""

import math

import pytest
import torch
from quip_torch import evaluation
from quip_torch.language.evaluation import Estimate, Question
from tiny_language_model import (
    CONTEXT,
    PROSE,
    TASK_RECORDS,
    VOCABULARY,
    make_model,
    make_tokenizer,
    write_records,
)


@pytest.fixture(scope="module", params=["gpt2", "gemma2"])
def model(request):
    return make_model(request.param)


@pytest.fixture
def windows():
    return torch.randint(VOCABULARY, (3, CONTEXT))


def test_perplexity_is_that_of_transformers(model, windows):
    losses = torch.stack([model(window[None], labels=window[None]).loss for window in windows])
    expected = losses.mean().exp().item()
    error = expected * losses.std().item() / math.sqrt(3)
    assert evaluation.perplexity(model, windows) == pytest.approx((expected, error), rel=1e-3)


def test_runs_without_dropout_and_leaves_the_model_as_it_was(windows):
    model = make_model()
    expected = evaluation.perplexity(model, windows)
    model.train().transformer.h[0].eval()
    assert evaluation.perplexity(model, windows) == expected
    assert model.training and not model.transformer.h[0].training
    assert model(windows).logits.shape == (3, CONTEXT, VOCABULARY)


def test_compares_with_a_dense_model(model, windows):
    other = make_model(model.config.model_type)
    for parameter in other.parameters():
        parameter.add_(0.03 * torch.randn_like(parameter))
    log_p, log_q = (each(windows).logits[:, :-1].log_softmax(-1) for each in (model, other))
    kl = torch.nn.functional.kl_div(log_q, log_p, log_target=True, reduction="none").sum(-1)
    agreement = (log_p.argmax(-1) == log_q.argmax(-1)).float().mean().item()
    assert 0.1 < agreement < 0.99

    result = evaluation.compare(other, model, windows)
    assert result.divergence.value == pytest.approx(kl.mean().item(), rel=1e-4)
    assert result.agreement.value == pytest.approx(agreement)
    assert result.perplexity == evaluation.perplexity(other, windows)
    assert result.dense_perplexity == evaluation.perplexity(model, windows)
    ratio = result.perplexity.value / result.dense_perplexity.value
    assert result.perplexity_ratio.value == pytest.approx(ratio)


def test_refuses_windows_with_nothing_to_predict(model):
    with pytest.raises(ValueError, match=r"at least \(1, 2\), got \(4, 1\)"):
        evaluation.perplexity(model, torch.zeros(4, 1, dtype=torch.long))


def choice_loss(model, tokenizer, context, choice):
    whole = tokenizer.encode(f"{context} {choice}")
    count = len(whole) - len(tokenizer.encode(context))
    tokens = torch.tensor(whole[-CONTEXT - 1 :])
    logits = model(tokens[None, :-1]).logits[0, -count:]
    return torch.nn.functional.cross_entropy(logits, tokens[-count:], reduction="sum").item()


@pytest.mark.parametrize("adds_start", [False, True])
def test_picks_the_likeliest_choice(model, adds_start):
    tokenizer, words = make_tokenizer(adds_start), PROSE.split()
    likeliest, by_character = [], []
    for n in range(12):  # The last contexts are longer than the model's.
        context = " ".join(words[n : 6 * n + 1])
        choices = tuple(" ".join(words[n + k : n + 2 * k + 1]) for k in range(2 + n % 3))
        losses = torch.tensor([choice_loss(model, tokenizer, context, each) for each in choices])
        normalized = losses / torch.tensor([*map(len, choices)])
        likeliest.append(Question(context, choices, int(losses.argmin())))
        by_character.append(Question(context, choices, int(normalized.argmin())))
    assert len(tokenizer.encode(context)) > CONTEXT
    shared = sum(a == b for a, b in zip(likeliest, by_character, strict=True)) / 12
    assert shared < 1

    scores = evaluation.zero_shot(model, tokenizer, likeliest)
    assert (scores["accuracy"].value, scores["normalized_accuracy"].value) == (1, shared)
    scores = evaluation.zero_shot(model, tokenizer, by_character)
    assert (scores["accuracy"].value, scores["normalized_accuracy"].value) == (shared, 1)


def test_a_word_counts_only_if_all_its_tokens_are_the_likeliest():
    model, tokenizer = make_model(), make_tokenizer()
    (late,) = tokenizer.encode(" late")
    model.lm_head.bias = torch.nn.Parameter(30 * torch.eye(VOCABULARY)[late], requires_grad=False)
    words = ["late", "late late", "lately", "ferry"]
    scores = evaluation.zero_shot(model, tokenizer, [Question("it's", (w,), 0) for w in words])
    assert scores["accuracy"] == pytest.approx((0.5, math.sqrt(0.25 / 3)))
    loss = sum(choice_loss(model, tokenizer, "it's", word) for word in words) / 4
    assert math.log(scores["perplexity"].value) == pytest.approx(loss, rel=1e-5)


def test_one_sample_has_no_standard_error():
    assert f"{Estimate.mean([2.0]):.1f}" == "2.0"
    assert f"{Estimate.mean([1.0, 3.0]):.1f}" == "2.0 ± 1.0"


ARC = TASK_RECORDS["arc_easy"][1]
PIQA = {"goal": "Go", "sol1": "a", "sol2": "b"}
ORIGINAL_ARC = {
    "question": {"stem": "Why?", "choices": [{"label": x, "text": x * 2} for x in "AB"]},
    "answerKey": "B",
}


@pytest.mark.parametrize(
    ("task", "record", "expected"),
    [
        ("lambada", {"text": "One.\n\nTwo three"}, ("One.\n\nTwo", ("three",), 0)),
        ("piqa", PIQA | {"label": 1}, ("Question: Go\nAnswer:", ("a", "b"), 1)),
        ("arc_easy", ARC, ("Question: At 1?\nAnswer:", ("late", "they said", "Café"), 1)),
        ("arc_easy", ORIGINAL_ARC, ("Question: Why?\nAnswer:", ("AA", "BB"), 1)),
    ],
)
def test_reads_a_task(tmp_path, task, record, expected):
    assert evaluation.read_task(task, write_records(tmp_path / "task", [record])) == [expected]


def test_reads_piqas_labels_from_their_own_file(tmp_path):
    path = write_records(tmp_path / "valid.jsonl", [PIQA] * 2)
    (tmp_path / "valid-labels.lst").write_bytes("1\r\n0\r\n\r\n".encode("utf-16"))
    assert [question.answer for question in evaluation.read_task("piqa", path)] == [1, 0]
    (tmp_path / "valid-labels.lst").write_text("1")
    with pytest.raises(ValueError, match="has 1 labels for 2 questions"):
        evaluation.read_task("piqa", path)


@pytest.mark.parametrize(
    ("task", "record", "message"),
    [
        ("lambada", {"text": "One"}, 'line 1: "text" must have two words or more'),
        ("lambada", PIQA, 'line 1: no field "text"'),
        ("piqa", PIQA, "there is no .*task-labels.lst beside it"),
        ("piqa", PIQA | {"label": -1}, "label 1 must be 0 or 1, got -1"),
        ("arc_easy", ARC | {"answerKey": "E"}, "\"answerKey\" must be one of .* got 'E'"),
        ("arc_easy", ARC | {"choices": ["a"]}, '"choices" must be an object'),
        ("hellaswag", PIQA, "one of lambada, piqa, arc_easy, got 'hellaswag'"),
    ],
)
def test_names_what_is_wrong_with_a_task(tmp_path, task, record, message):
    with pytest.raises(ValueError, match=message):
        evaluation.read_task(task, write_records(tmp_path / "task", [record]))
