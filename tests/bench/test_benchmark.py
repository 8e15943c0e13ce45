"""How the benchmark judges timings, on made-up ones, and that its programs work together."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bench.features import layers
from bench.report import Report, needed_cases
from bench.targets import GGML, LARGE, Case, targets


def verdict(timings, words, kernel="avx512", below=0):
    """The measured range and the verdict of the target `below` rows under that with `words`."""
    rows = [target.row(timings) for target in targets(kernel, timings)]
    (index,) = (i for i, row in enumerate(rows) if words in row[0])
    return tuple(rows[index + below][2:])


def large_layers(batch=1, **times):
    return {Case(s, name, batch).name: time for s in LARGE for name, time in times.items()}


@pytest.fixture
def program():
    path = Path(os.environ["QUIP_BUILD"], "quip_bench").absolute()
    if not path.exists():
        pytest.skip("needs -DQUIP_BUILD_BENCHMARKS=ON")
    return path


def run_bench(*words):
    command = [sys.executable, "-m", "bench", *map(str, words)]
    return subprocess.run(command, cwd=Path(__file__).parents[2], text=True, capture_output=True)


def test_the_worst_case_decides():
    timings = large_layers(read=1.0, grid2=1.2)
    assert verdict(timings, "grid, batch 1, large")[1] == "met"
    timings[Case("8192x8192", "grid2").name] = 1.5
    assert verdict(timings, "grid, batch 1, large") == (
        "1.20 to 1.50 (8192x8192)",
        "**missed** in 1 of 6",
    )


def test_bounds_follow_the_kernel():
    timings = large_layers(read=1.0, grid2=1.5, q2_K=9.0, tq2_0=2.25, iq2_xxs=9.0)
    assert verdict(timings, "grid, batch 1, large", "avx2")[1] == "met"
    assert verdict(timings, "grid, batch 1, large", "avx512", below=1)[1] == "met"
    assert verdict(timings, "grid, batch 1, large", "avx512_vnni", below=1) == (
        "6.00 to 1.50 (11008x4096, tq2_0)",
        "**missed** in 6 of 18",
    )


@pytest.mark.parametrize(
    ("dots", "expected"),
    [
        (0.5, ["**missed** in 6 of 6", "met", "does not apply"]),
        (1.1, ["does not apply", "does not apply", "met"]),
    ],
)
def test_the_trellis_is_held_to_the_grid_where_the_dots_are_the_limit(dots, expected):
    timings = large_layers(read=1, dots=dots, grid2=1.2, trellis2=1.6, q2_K=4, tq2_0=2, iq2_xxs=9)
    assert [verdict(timings, "trellis, batch 1, large", below=i)[1] for i in range(3)] == expected


def test_the_trellis_must_be_within_5_percent_of_the_grid_at_batch_512():
    words = "trellis, batch 512, large"
    assert verdict(large_layers(512, grid2=100, trellis2=104), words)[1] == "met"
    assert "missed" in verdict(large_layers(512, grid2=100, trellis2=106), words)[1]


@pytest.mark.parametrize(("read", "dots"), [(2, 1), (1, 2)])
def test_a_small_layer_is_held_to_the_slower_limit(read, dots):
    times = {"read": read, "dots": dots, "trellis2": 2.9}
    timings = {Case("576x576", name).name: time for name, time in times.items()}
    assert verdict(timings, "576x576") == ("1.45", "met")


def test_nothing_is_met_without_its_timings():
    assert {target.row({})[3] for target in targets("avx2", {})} == {"not measured"}
    without_ggml = large_layers(read=1.0, grid2=1.2)
    assert verdict(without_ggml, "grid, batch 1, large", below=1)[1] == "not measured"


def test_the_table_has_a_column_for_each_contender_that_was_measured():
    timings = large_layers(read=25.0, grid2=1234.5) | large_layers(512, float32=2e5)
    text = Report("a CPU", "avx2", timings).markdown()
    assert "| shape | read | grid2 | float32, batch 512 |" in text
    assert "| 4096x4096 | 25.0 | 1,230 | 200,000 |" in text


def test_results_of_two_kernels_are_not_mixed(tmp_path):
    for kernel in ("avx2", "portable"):
        output = {"context": {"cpu": "a CPU", "torch": "2", "kernel": kernel}, "benchmarks": []}
        (tmp_path / f"{kernel}.json").write_text(json.dumps(output))
    with pytest.raises(ValueError, match="must share one CPU, torch and kernel, got .*portable"):
        Report.read(tmp_path.glob("*.json"))


def test_the_program_has_every_case_that_the_report_needs(program):
    listed = subprocess.check_output([program, "--benchmark_list_tests"], text=True).split()
    missing = {case.contender for case in needed_cases() if case.name not in listed}
    assert missing <= set(GGML)


def test_a_group_is_measured_and_reported(program, tmp_path):
    done = run_bench("warm", "--build", program.parent, "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    runs = json.loads((tmp_path / "warm.json").read_text())["benchmarks"]
    dense, grid = (
        sorted(run["real_time"] for run in runs if run["name"] == Case("warm", name).name)
        for name in ("float32", "grid2")
    )
    assert len(dense) == len(grid) == 25
    row = re.search(r"in cache.*", (tmp_path / "speed.md").read_text())[0]
    assert f"| {dense[12] / grid[12]:.2f} |" in row
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_group_is_refused(tmp_path):
    refused = run_bench("64x64", "--output", tmp_path)
    assert refused.returncode == 1
    assert re.search("a group must be one of 768x768, .*, got '64x64'", refused.stderr)


def test_a_kind_of_layer_is_timed_through_every_interface(program, monkeypatch):
    monkeypatch.setattr(layers.torch, "compile", lambda model, dynamic: model)  # It takes long.
    cells = list(layers.speed_ups("conv1d", program.parent, rounds=1))
    assert [len(cell) for cell in cells] == [2] * len(layers.INTERFACES)
    assert all(0 < ratio < float("inf") for cell in cells for ratio in cell)
