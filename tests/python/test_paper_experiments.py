"""The command that reruns the paper's comparisons, on a tiny random model."""

import importlib
import json
import math
import statistics
from pathlib import Path

import pytest
from quip_torch.base.options import encode
from tiny_language_model import PROSE, save_model, write_tasks


@pytest.fixture
def paper(tmp_path, monkeypatch, capsys):
    """Runs the command, and returns what it printed."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    monkeypatch.chdir(tmp_path)
    save_model(Path("model"))
    Path("text").write_text(PROSE, encoding="utf-8")
    words = "--model model --calibration text --text text --output out --sequences 4 --windows 2"
    tasks = write_tasks(tmp_path)

    def run(more, status=0):
        command = importlib.import_module("experiments.paper.command")
        capsys.readouterr()
        actual = command.main([*words.split(), *tasks, *more.split()])
        output = capsys.readouterr()
        assert actual == status, output.err
        return output.out + output.err

    return run


def runs():
    return {path.stem: path.stat().st_mtime_ns for path in Path("out/runs").iterdir()}


def test_resumes_and_writes_tables_and_plots(paper):
    assert "3 runs remain" in paper("--groups unbiased --bits 4 --runs 2")
    first = runs()
    assert len(first) == 2
    assert "0 runs remain" in paper("--groups unbiased --bits 4")
    assert len(runs()) == 5 and first.items() < runs().items()

    quip = json.loads(Path("out/runs/bits=4,processing=incoherence,rounding=ldlq.json").read_text())
    assert len(quip["layers"]) == 8  # The head stays dense.
    assert quip["losses"] == pytest.approx(quip["packed_losses"], abs=0.02)
    assert quip["losses"] != json.loads(Path("out/runs/dense.json").read_text())["losses"]
    perplexity = math.exp(statistics.mean(quip["losses"]))
    page = Path("out/tables.md").read_text(encoding="utf-8")
    assert f"| Rescale, rotate, range | {perplexity:.1f} | – | – |" in page
    assert f"rounding=ldlq | {quip['lambada']['perplexity'][0]:,.0f} ± " in page
    assert "| μ of W, after |" in page
    assert {"methods.png", "layers.png"} < {path.name for path in Path("out").iterdir()}


def test_refuses_results_made_otherwise(paper):
    paper("--runs 0")
    assert "made with seed = 0, not 1" in paper("--seed 1", status=1)
    assert "made with calibration = 4 x 64 tokens" in paper("--sequences 3", status=1)
    assert "holds other files" in paper("--output model", status=1)
    save_model(Path("model"), seed=1)
    assert "made with weights = " in paper("", status=1)
    assert not runs()


def test_the_library_takes_every_planned_run(paper):
    plan = importlib.import_module("experiments.paper.plan")
    planned = [plan.COMMON | run for group in plan.GROUPS.values() for run in group if run]
    assert len({encode(options) for options in planned}) == 51
