"""What `quip-torch quantize` says before its work, and what it keeps of it."""

import re
import signal
from pathlib import Path

import pytest
from quip_torch import cli
from quip_torch.cli import calibration, partial, saving
from tiny_language_model import save_model


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_model(tmp_path / "dense")

    def run(line, status=0):
        capsys.readouterr()
        assert cli.main(f"quantize dense --sequences 2 {line}".split()) == status
        return capsys.readouterr()

    return run


def test_a_dry_run_prints_the_plan_of_the_real_one_and_writes_nothing(run):
    flags = "-o out --work-folder work --skip *.0.mlp.c_fc --bits 4"
    plan = run(f"{flags} --dry-run").out
    assert [path.name for path in Path().iterdir()] == ["dense"]
    assert re.findall(r"^([a-z ]+):", plan, re.M) == [
        *("size", "memory", "time", "stays dense", "generation")
    ]
    assert "transformer.h.*.mlp.c_fc (skipped by the pattern '*.0.mlp.c_fc')" in plan
    assert "will compile" in plan

    assert plan in run(flags).err
    planned = 1e6 * float(re.search(r"about ([\d.]+) MB, with", plan)[1])
    weights = Path("out/model.safetensors").read_bytes()
    assert planned == pytest.approx(len(weights) - int.from_bytes(weights[:8], "little"), abs=6000)


def test_a_run_that_is_begun_again_keeps_its_samples(run, monkeypatch):
    run("-o unbroken")
    with monkeypatch.context() as patch:
        patch.setattr(saving, "save", lambda *_: 1 / 0)
        assert "Sampling" in run("-o out --work-folder work", status=1).err
    monkeypatch.setattr(calibration, "sample_batches", None)
    run("-o out --work-folder work")
    files = (Path(name, "model.safetensors").read_bytes() for name in ("unbroken", "out"))
    assert next(files) == next(files)


def stop(run, monkeypatch, line):
    with monkeypatch.context() as patch:
        patch.setattr(partial, "WORTH_KEEPING_SECONDS", 0)
        patch.setattr(saving, "save", lambda *_: signal.raise_signal(signal.SIGINT))
        error = run(line, status=130).err
    return Path(re.search("otherwise delete (.*)", error)[1])


def test_a_long_run_that_is_stopped_goes_on_unasked(run, monkeypatch):
    run("-o unbroken")
    left = stop(run, monkeypatch, "-o out")
    monkeypatch.setattr(calibration, "sample_batches", None)
    run("-o out --dry-run")
    assert left.exists()
    assert "Going on from" in run("-o out").err
    assert sorted(path.name for path in Path().iterdir()) == ["dense", "out", "unbroken"]
    files = (Path(name, "model.safetensors").read_bytes() for name in ("unbroken", "out"))
    assert next(files) == next(files)


def test_another_job_removes_only_the_dead_runs_of_its_own_output(run, monkeypatch):
    dead, of_another = (stop(run, monkeypatch, f"-o {name}") for name in ("out", "another"))
    alive = partial.Partial(Path(), Path("out").resolve())
    assert "Going on" not in run("-o out --bits 3").err
    assert (dead.exists(), of_another.exists(), alive.path.exists()) == (False, True, True)
    alive.close(is_stopped=False)
