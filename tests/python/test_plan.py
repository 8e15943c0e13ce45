"""What `quip-torch quantize` says before its work, and what it keeps of it."""

import re
from pathlib import Path

import pytest
from quip_torch import cli
from quip_torch.cli import calibration, saving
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
