"""The plan and the tables of the experiment on quality against size."""

import importlib
import math
from pathlib import Path

import pytest
from quip_torch.options import encode


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return lambda name: importlib.import_module(f"experiments.{name}")


def test_each_run_has_its_own_file_and_valid_options(load):
    plan = load("quality.plan")
    assert len({run.name for run in plan.RUNS}) == len(plan.RUNS)
    for run in plan.SIZES + plan.PREDICTORS + plan.ABLATION:
        encode({"bits": run.bits, **run.options})


def test_tables_give_ratios_and_the_spread_over_seeds(load, tmp_path):
    plan, folder = load("quality.plan"), load("folder").Folder(tmp_path, {})
    folder.write(plan.DENSE.name, {"losses": [3.0, 4.0]})
    doubled = [3 + math.log(2), 4 + math.log(2)]
    folder.write("gpt2-best-2-0", {"losses": doubled, "bytes": 45e6, "cpu_seconds": 90})
    for seed, loss in enumerate((0.1, 0.2, 0.6)):
        folder.write(f"minilm-drift-correction-2-{seed}", {"loss": loss, "cpu_seconds": 4 + seed})
    load("quality.report").write(folder)
    page = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "| best | 2 | 45.0 | 2.000 ± 0.000 | 1.5 |" in page
    assert "| drift correction | 0.300 (0.100 to 0.600) | 5 |" in page
    assert (tmp_path / "quality.png").stat().st_size > 0
