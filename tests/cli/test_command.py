"""The command's arguments, output and files."""

import collections
import json
import os
import re
import resource
import signal

import pytest
import torch

FILES = ["quantize", "dense.pt", "--calibration", "batches.pt"]


@pytest.fixture(autouse=True)
def inputs(tmp_path):
    layers = [torch.nn.Linear(32, 32) for _ in range(3)]
    module = torch.jit.script(torch.nn.Sequential(*layers))
    module.save(str(tmp_path / "dense.pt"), _extra_files={"config.json": "{}"})
    torch.save([torch.randn(50, 32), torch.randn(9, 32)], tmp_path / "batches.pt")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_help_and_version(quip):
    assert all(name in quip("--help").stdout for name in ("quantize", "inspect", "bench"))
    assert "--calibration" in quip("quantize", "--help").stdout
    assert re.fullmatch(r"quip \d+\.\d+\.\d+ \(torch .+\)\n", quip("--version").stdout)
    quip(error="Usage")
    quip("quantise", error="quantise")


def test_quantize_then_inspect(quip, library, tmp_path):
    result = quip(*FILES, "--output", "out.pt", "--bits", 3, "--skip", 0, "--layer-bits", "2=4")
    assert "quantizing  [####################] 2/2" in result.stderr
    assert "skipped by the pattern '0'" in result.stdout
    rows = [line.split()[:5] for line in quip("inspect", "out.pt").stdout.splitlines()[1:4]]
    assert [(row[0], row[4]) for row in rows] == [("1", "3"), ("2", "4"), ("0.weight", "dense")]
    assert sorted(contents(tmp_path)) == ["batches.pt", "dense.pt", "out.pt"]

    extra = {"config.json": ""}
    torch.jit.load(str(tmp_path / "out.pt"), _extra_files=extra)
    assert extra == {"config.json": b"{}"}
    quip("quantize", "out.pt", "-c", "batches.pt", "-o", "twice.pt", error="already quantized")


def test_options_reach_the_layers(quip, library, tmp_path):
    words = ["--recipe", "paper", "--centre", "true", "--permute", "false", "--threads", 1]
    result = quip(*FILES, "-o", "out.pt", "--quiet", *words)
    assert result.stdout == result.stderr == ""
    layer = getattr(torch.jit.load(str(tmp_path / "out.pt")), "0")
    assert layer.weight_row_scale.unique().numel() == 1
    assert layer.weight_centre.numel() == 32
    assert layer.weight_in_permutation.numel() == 0


def test_the_papers_methods_and_diagnostics(quip, library, tmp_path):
    words = ["--processing", "baseline", "--rounding", "ldlq_rg", "--greedy-passes", 2, "--bits", 4]
    result = quip(*FILES, "-o", "out.pt", "--diagnostics", "--report", "report.json", *words)
    assert "tr D / tr H" in result.stdout
    rows = json.loads((tmp_path / "report.json").read_text())["layers"]
    assert [0 < row["diagnostics"]["trace_ratio"] < 1 for row in rows] == [True] * 3
    dense, quantized = (torch.jit.load(str(tmp_path / name)) for name in ("dense.pt", "out.pt"))
    assert getattr(quantized, "0").weight_row_scale.shape == (2, 32)
    x = torch.randn(20, 32)
    assert (quantized(x) - dense(x)).norm() < 0.3 * dense(x).norm()


@pytest.mark.parametrize(
    ("words", "error"),
    [
        (["-o", "out.pt", "--clamp-slack", "1"], "clamp_slack makes no sense with rounding='ldlq'"),
        (["-o", "out.pt", "--bits", "5"], "bits must be 2, 3, 4, 6 or 8, got 5"),
        (["-o", "out.pt", "--bits", "two"], "--bits"),
        (["-o", "out.pt", "--recipe", "fast"], "'default', 'paper' or 'best', got 'fast'"),
        (["-o", "out.pt", "--layer-bits", "0"], "must be PATTERN=BITS, got '0'"),
        (["-o", "out.pt", "--skip", "head"], "must match a layer, such as '2', got 'head'"),
        (["-o", "missing/out.pt"], "got 'missing/out.pt': No such file or directory"),
        (["-o", "."], "got '.': it is not a regular file"),
        (["-o", "./dense.pt"], "the command also uses that file"),
        (["-o", "out.pt", "--report", "out.pt"], "the command also uses that file"),
        (["-o", "out.pt", "--report", "missing/r.json"], "--report must be a file that can be"),
        ([], "--output is required"),
    ],
)
def test_a_bad_argument_is_refused_before_the_work(quip, tmp_path, words, error):
    (tmp_path / "out.pt").write_text("an earlier result")
    before = contents(tmp_path)
    assert "calibrating" not in quip(*FILES, *words, error=error).stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "damage", "error"),
    [
        ("dense.pt", lambda path: path.unlink(), "got 'dense.pt': No such file or directory"),
        ("dense.pt", lambda path: path.write_bytes(b""), "it is empty"),
        ("dense.pt", lambda path: path.write_bytes(path.read_bytes()[:999]), "it is cut short"),
        ("dense.pt", lambda path: torch.save({}, path), "write it with torch.jit.save"),
        ("batches.pt", lambda path: path.write_text("some text"), "it is not a zip archive"),
        ("batches.pt", lambda path: torch.save([], path), "must hold at least one batch"),
        ("batches.pt", lambda path: torch.save((1, 2), path), "it holds a tuple"),
        ("batches.pt", lambda path: torch.save("text", path), "it holds a String"),
        ("batches.pt", lambda path: torch.save(range(3), path), "a list of tensors, tuples or"),
        ("batches.pt", lambda path: torch.save([{"y": 1}], path), "no argument called 'y'"),
        ("batches.pt", lambda path: torch.save(torch.ones(2, 32) / 0, path), "must be finite"),
        (
            "batches.pt",
            lambda path: torch.save([collections.OrderedDict(y=torch.ones(1))], path),
            "such as an OrderedDict",
        ),
    ],
)
def test_a_bad_file_is_named_with_the_cause(quip, tmp_path, name, damage, error):
    damage(tmp_path / name)
    quip(*FILES, "-o", "out.pt", error=error)
    assert not (tmp_path / "out.pt").exists()


def test_a_full_disk_leaves_the_old_file(quip, tmp_path):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    (tmp_path / "out.pt").write_text("an earlier result")
    before = contents(tmp_path)
    quip(*FILES, "-o", "out.pt", error="File too large", preexec_fn=limit_file_size)
    assert contents(tmp_path) == before


def test_bench_names_the_kernel_and_both_layers(quip):
    def bench(kernel, *words, **options):
        return quip("bench", *words, env={**os.environ, "QUIP_KERNEL": kernel}, **options).stdout

    output = bench("portable", "--in", 64, "--out", 48, "--batch", 2)
    assert re.match(r"64 -> 48, batch 2, threads \d+, kernel portable", output)
    assert re.search(r"nn::Linear float32 .*\nQuIPLinear 2 bits .*\nspeed-up: [\d.]+x", output)
    bench("portable", "--in", 0, error="--in must be from 1 to 131072, got 0")
    bench("fastest", error="QUIP_KERNEL must name a kernel that this CPU runs")
