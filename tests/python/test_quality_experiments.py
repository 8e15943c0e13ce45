"""The experiment on quality against size, and the scoring of chat models."""

import importlib
import json
import math
from pathlib import Path

import pytest
import quip_torch
import torch
from quip_torch import evaluation, text
from quip_torch.base.options import encode
from tiny_language_model import PROSE, VOCABULARY, make_chat


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return lambda name: importlib.import_module(f"experiments.{name}")


def test_each_run_has_its_own_file_and_valid_options(load):
    plan = load("quality.plan")
    assert len({run.name for run in plan.RUNS}) == len(plan.RUNS)
    for run in plan.SIZES + plan.ABLATION:
        encode({"bits": run.bits, **run.options})


def test_tables_give_ratios_and_the_spread_over_seeds(load, tmp_path):
    plan, folder = load("quality.plan"), load("folder").Folder(tmp_path, {})
    folder.write(plan.DENSE.name, {"losses": [3.0, 4.0]})
    doubled = [3 + math.log(2), 4 + math.log(2)]
    folder.write("gpt2-default-2-0", {"losses": doubled, "bytes": 45e6, "cpu_seconds": 90})
    for seed, loss in enumerate((0.1, 0.2, 0.6)):
        folder.write(f"minilm-drift-correction-2-{seed}", {"loss": loss, "cpu_seconds": 4 + seed})
    load("quality.report").write(folder)
    page = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "| default | 2 | 45.0 | 2.000 ± 0.000 | 1.5 |" in page
    assert "| drift correction | 0.300 (0.100 to 0.600) | 5 |" in page
    assert (tmp_path / "quality.png").stat().st_size > 0


def test_the_plot_sets_each_model_at_its_size_and_share(load):
    small = {"bytes": 40e6, "perplexity_ratio": [1.5, 0.1], "right": 20}
    large = {"bytes": 90e6, "perplexity_ratio": [1.25, 0.1], "right": 60}
    results = {"dense": {"right": 80}, "small": small, "Q4_0.gguf": large}
    perplexity, answers = load("quality.plot").draw(results, "").axes
    assert [line.get_xydata().tolist() for line in perplexity.lines] == [[[40, 50]], [[90, 25]]]
    assert [line.get_xydata().tolist() for line in answers.lines] == [[[40, 25]], [[90, 75]]]


def test_the_plot_by_tuning_takes_only_tuned_models_in_their_order(load):
    results = {
        name: {"tuning_seconds": seconds, "perplexity_ratio": [ratio, 0.1], "chat_divergence": 0.2}
        for name, seconds, ratio in (("long", 600, 1.3), ("default", None, 1.5), ("none", 0, 1.4))
    }
    perplexity, _ = load("quality.plot").draw_tuning(results, "").axes
    assert perplexity.lines[0].get_xydata().tolist() == [[0, 1.4], [10, 1.3]]


@pytest.mark.parametrize(
    ("words", "answer", "right"),
    [
        ("5|five", "It is Five.", True),
        ("5|five", "It is 5.", True),
        ("5|five", "15, 2.5, 5.2 or 5,000", False),
        ("5|five", "Steps:\n5. Add them", False),
        ("Au", "Because", False),
        ("def & a + b", "def add(a, b): return a + b", True),
        ("def & a + b", "def add(a, b): pass", False),
        ("print(", "print('Hello')", True),
    ],
)
def test_what_counts_as_a_right_answer(load, words, answer, right):
    assert load("quality.answers").Question("", words).accepts(answer) == right


def test_repeating_a_question_does_not_answer_it(load):
    questions = load("quality.answers").QUESTIONS
    assert len({question.text for question in questions}) == 100
    assert not [question for question in questions if question.accepts(question.text)]


@torch.no_grad()
def test_the_scores_of_a_chat_model_are_those_of_one_input_at_a_time(load, tmp_path, monkeypatch):
    answers, score = load("quality.answers"), load("quality.score")
    questions = [answers.Question(text, "late") for text in ("The ferry?", "A", "Café costs")]
    monkeypatch.setattr(answers, "QUESTIONS", questions)
    monkeypatch.setattr(answers, "TOKENS", 8)
    monkeypatch.chdir(tmp_path)
    (dense, tokenizer), (model, _) = make_chat("alternating"), make_chat("alternating")
    quip_torch.quantize(model, torch.randint(VOCABULARY, (16, 32)))
    for name, each in (("dense", dense), ("small", model)):
        each.save_pretrained(name)
        tokenizer.save_pretrained(name)
    Path("text").write_text(PROSE, encoding="utf-8")
    words = ["small", "--dense=dense", "--text=text", "--length=32", "--windows=2", "--json=out"]
    assert score.main(words) == 0
    first = Path("out").read_text()
    monkeypatch.setattr(score.Judge, "_dense_side", lambda _: pytest.fail("not cached"))
    assert score.main(words) == 0 and Path("out").read_text() == first

    results = json.loads(first)
    windows = text.cut_windows(torch.tensor(tokenizer.encode(PROSE)), 32, 2)
    expected = evaluation.compare(model, dense, windows)
    for name in ("perplexity_ratio", "divergence"):
        assert results["small"][name] == pytest.approx(getattr(expected, name), abs=1e-4)
    terms = []
    for prompt, row in zip(answers.prompts(tokenizer), results["dense"]["answers"], strict=True):
        tokens = dense.generate(torch.tensor([prompt]), max_new_tokens=8)
        assert row["answer"] == tokenizer.decode(tokens[0, -8:], skip_special_tokens=True)
        p, q = (each(tokens).logits[0, -9:-1].log_softmax(-1) for each in (dense, model))
        terms.append((p.exp() * (p - q)).sum(1))
    assert results["small"]["chat_divergence"] == pytest.approx(
        torch.cat(terms).mean().item(), 0.01
    )
