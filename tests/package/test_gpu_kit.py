"""The kit's script, with parts of the test's own, and a kit from this build."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from tools.gpu_kit import build as builder
from tools.gpu_kit import run


def python(code):
    return lambda machine: machine.run(sys.executable, "-c", code)


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Runs the script as on a machine with a GPU, and gives its status and its report."""
    (tmp_path / "built.txt").write_text("a kit\n")
    monkeypatch.setattr(run, "KIT", tmp_path)
    monkeypatch.setattr(run, "_PROBE", "print('GPUs: 1')")
    monkeypatch.setattr(run, "PARTS", {name: python(f"print('{name} ran')") for name in run.PARTS})

    def report(*words):
        status = run.main([*words, f"--report={tmp_path / 'report.txt'}"])
        return status, (tmp_path / "report.txt").read_text(encoding="utf-8")

    return report


def test_every_part_has_a_stage_and_all_end_within_eight_minutes():
    assert [name for names, _ in run.STAGES for name in names] == list(run.PARTS)
    ends = [end for _, end in run.STAGES]
    assert ends == sorted(ends) and ends[-1] < 8 * 60


def test_it_goes_on_after_a_failure_a_crash_and_a_hang(report, monkeypatch, tmp_path):
    monkeypatch.setattr(
        run, "STAGES", [(names, 3 + 9 * i) for i, (names, _) in enumerate(run.STAGES)]
    )
    late = f"import time; time.sleep(4); open({str(tmp_path / 'late')!r}, 'w')"
    run.PARTS["doctor"] = python("import os; os.write(1, b'bad \\xff byte'); os.abort()")
    run.PARTS["tests"] = lambda _: 1 / 0
    run.PARTS["models"] = python(
        f"import subprocess, sys; print('so far'); subprocess.run([sys.executable, '-c', {late!r}])"
    )
    run.PARTS["sanitizer"] = lambda machine: machine.run("no-such-program")
    status, text = report()
    assert status == 1
    for expected in ["exit status -6", "bad \ufffd byte", "ZeroDivisionError", "out of time"]:
        assert expected in text
    assert "so far" in text and "no-such-program" in text and "generate ran" in text
    time.sleep(2)
    assert not (tmp_path / "late").exists()


def test_one_part_runs_alone_with_all_the_time(report):
    run.PARTS["memory"] = lambda own: run.Outcome(
        "passed", f"{own.deadline - time.monotonic() > 400}"
    )
    status, text = report("memory")
    assert (status, text.count("===="), text.split()[-1]) == (0, 2, "True")


def test_bad_arguments_are_refused(report, capsys, tmp_path):
    with pytest.raises(SystemExit):
        report("docter")
    assert "a part must be one of doctor, " in capsys.readouterr().err
    with pytest.raises(SystemExit):
        run.main([f"--report={tmp_path}/missing/report.txt"])
    assert "--report must be a file that can be written" in capsys.readouterr().err


def test_a_python_that_cannot_load_quip_is_the_reason(report, monkeypatch):
    monkeypatch.setattr(run, "_PROBE", "raise ImportError('built for another torch')")
    status, text = report()
    assert status == 1 and "built for another torch" in text and "ran" not in text.split()


def test_the_table_has_a_row_for_each_shape_and_count_of_tokens():
    names = ["8x4/16/int4", "8x4/1/read", "8x4/1/quip", "8x4/1/256 threads", "4x4/1/float16"]
    table = run.table_of({f"{name}/iterations:1/real_time": i + 1 for i, name in enumerate(names)})
    assert table.splitlines()[3:] == [
        "inputs x outputs  tokens       read    float16       int4       quip overlapped",
        "8x4                    1       2.00                             3.00              "
        "256 threads 4.00",
        "4x4                    1                  5.00",
        "8x4                   16                             1.00",
    ]


@pytest.mark.skipif(torch.cuda.is_available(), reason="make test-gpu runs the whole kit here")
def test_a_kit_runs_where_it_is_copied_and_says_what_it_skips(build, tmp_path):
    if not (build / "quip_cuda_bench").exists():
        pytest.skip("this build has no CUDA kernels, or no benchmarks")
    builder.assemble(build, tmp_path / "made", "for a test")
    kit = Path(shutil.move(tmp_path / "made", tmp_path / "a copy"))
    parts = [name for name in run.PARTS if name != "models"]  # That one is the test cuda.models.
    subprocess.run([sys.executable, kit / "run.py", *parts], cwd=tmp_path, check=True)
    text = (tmp_path / "quip-gpu-report.txt").read_text(encoding="utf-8")
    assert text.count("skipped: torch sees no GPU") == 4 and text.count(" s  passed for the") == 2
    assert "portable     passed" in text and "[  PASSED  ] 2 tests" in text
