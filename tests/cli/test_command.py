"""The command's arguments, output and files."""

import collections
import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
import zipfile

import numpy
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
        (["-o", "out.pt", "--method", "encode"], "a method called encode, got forward"),
        ([], "--output is required"),
    ],
)
def test_a_bad_argument_is_refused_before_the_work(quip, tmp_path, words, error):
    (tmp_path / "out.pt").write_text("an earlier result")
    before = contents(tmp_path)
    assert "calibrating" not in quip(*FILES, "--overwrite", *words, error=error).stderr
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
        ("batches.pt", lambda path: torch.save([numpy.ones(3)], path), "with torch.from_numpy"),
        ("batches.pt", lambda path: numpy.savez(path.open("wb"), x=[1]), "it is NumPy's; convert"),
        ("batches.pt", lambda path: numpy.save(path.open("wb"), [1]), "it is NumPy's; convert"),
        ("batches.pt", lambda path: torch.save([BatchEncoding()] * 2, path), "output twice"),
        ("batches.pt", lambda path: torch.save([(1, 2, 3)], path), "takes 1 arguments, got 3"),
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
    assert "Traceback" not in quip(*FILES, "-o", "out.pt", error=error).stderr
    assert not (tmp_path / "out.pt").exists()


def test_a_flipped_bit_in_a_torchscript_file_is_named(quip, tmp_path):
    quip(*FILES, "-o", "out.pt")
    data = bytearray((tmp_path / "out.pt").read_bytes())
    with zipfile.ZipFile(tmp_path / "out.pt") as archive:
        records = [archive.read(name) for name in archive.namelist() if "/data/" in name]
    data[data.index(max(records, key=len)) + 5] ^= 4
    (tmp_path / "out.pt").write_bytes(data)
    quip("inspect", "out.pt", error="does not match its checksum")


def test_a_full_disk_leaves_the_old_file(quip, tmp_path):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    (tmp_path / "out.pt").write_text("an earlier result")
    before = contents(tmp_path)
    quip(*FILES, "-o", "out.pt", "--overwrite", error="File too large", preexec_fn=limit_file_size)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("flag", "name"), [("--output", "out.pt"), ("--report", "report.json")])
def test_an_existing_file_is_replaced_only_if_asked(quip, tmp_path, flag, name):
    (tmp_path / name).write_text("an earlier result")
    before, words = contents(tmp_path), [*FILES, "-o", "out.pt", "--report", "report.json"]
    cause = f"got '{name}': it exists, and --overwrite was not given"
    quip(*words, error=f"{flag} must be a file that can be written, {cause}")
    assert contents(tmp_path) == before
    quip(*words, "--overwrite")
    assert (tmp_path / name).read_bytes() != b"an earlier result"


def test_names_and_notes_cannot_command_the_terminal(quip, tmp_path):
    hostile = "a\x1b[2J\x9b\r\x7f\né"
    row = {"name": hostile, "out_features": 1, "in_features": 1, "bytes": 4, "bits": None}
    row |= {"error": None, "dense_reason": hostile}
    (tmp_path / "report.json").write_text(json.dumps({"layers": [row], "notes": [hostile]}))
    assert quip("inspect", "report.json").stdout.count(r"a\x1b[2J\x9b\x0d\x7f\x0aé") == 3
    as_json = quip("inspect", "report.json", "--json").stdout
    assert as_json.isascii() and json.loads(as_json)["notes"] == [hostile]
    quip("inspect", "\x1b[2J", error=r"got '\x1b[2J'")


def test_a_finished_run_outlives_a_failed_save(build, library, tmp_path):
    """The command waits to write its progress to a full pipe, while its folder is taken away."""
    folder = tmp_path / "removable"
    folder.mkdir()
    os.utime(folder, (0, 0))
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    os.write(writer, bytes(1 << 20))
    os.set_blocking(writer, True)
    with subprocess.Popen(
        [build / "quip", *FILES, "-o", folder / "out.pt"],
        cwd=tmp_path,
        stderr=writer,
        env={**os.environ, "TMPDIR": str(tmp_path)},
    ) as command:
        os.close(writer)
        # The command tries the folder before its work, which changes the folder's time.
        while (folder.stat().st_mtime == 0 or any(folder.iterdir())) and command.poll() is None:
            time.sleep(0.01)
        shutil.rmtree(folder)
        with open(reader) as errors:
            (spare,) = re.findall(r"the finished model is in '(.*)' instead", errors.read())
    assert command.returncode == 1
    assert getattr(torch.jit.load(spare), "0").weight_codes.numel() > 0


def test_a_dangling_link_is_followed_and_the_umask_holds(quip, tmp_path):
    (tmp_path / "link.pt").symlink_to("target.pt")
    quip(*FILES, "-o", "link.pt", umask=0o027)
    assert (tmp_path / "link.pt").is_symlink()
    assert (tmp_path / "target.pt").stat().st_mode & 0o777 == 0o640


class BatchEncoding(collections.UserDict):
    """Pickles as a tokenizer's output does."""

    def __getstate__(self):
        return {"data": self.data, "encodings": None}


@pytest.mark.parametrize(
    ("form", "note"),
    [
        (lambda x: [[x, torch.zeros(50)]], "not given the last element"),
        (lambda x: [{"input": x, "labels": torch.zeros(50)}], "not given 'labels'"),
        (lambda x: [x.double()], "float64 tensors were cast"),
        (lambda x: [BatchEncoding(input=x, token_type_ids=x)], "not given 'token_type_ids'"),
        (lambda x: BatchEncoding(input=x), ""),
    ],
)
def test_other_forms_of_batch_give_the_plain_ones_model(quip, library, tmp_path, form, note):
    x, outputs = torch.randn(50, 32), []
    for batches in ([x], form(x)):
        torch.save(batches, tmp_path / "batches.pt")
        printed = quip(*FILES, "-o", "out.pt", "--overwrite").stdout
        outputs.append(torch.jit.load(str(tmp_path / "out.pt"))(x))
    assert note in printed
    assert torch.equal(*outputs)


@pytest.fixture
def with_spare_memory(build):
    """Options that cap the address space at what the library takes, and so many MB more."""
    loaded = "import ctypes, sys; ctypes.CDLL(sys.argv[1]); print(open('/proc/self/statm').read())"
    pages = subprocess.check_output([sys.executable, "-c", loaded, build / "libquip.so"]).split()[0]

    def options(megabytes):
        limit = int(pages) * resource.getpagesize() + (megabytes << 20)
        return {
            "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (limit, limit)),
            "env": {**os.environ, "MALLOC_ARENA_MAX": "1"},
        }

    return options


def test_views_of_one_storage_are_read_once(quip, tmp_path, with_spare_memory):
    torch.save(list(torch.randn(1 << 18, 32)[:1280].split(20)), tmp_path / "batches.pt")
    quip(*FILES, "-o", "out.pt", "--threads", 1, **with_spare_memory(1500))


def test_lack_of_memory_is_called_that(quip, tmp_path, with_spare_memory):
    torch.save(torch.zeros(1 << 21, 32), tmp_path / "batches.pt")
    quip(*FILES, "-o", "out.pt", error="there is not enough memory", **with_spare_memory(128))


@pytest.mark.parametrize(
    ("megabytes", "outcome"),
    [(1200, r"bits a weight\nwrote"), (400, "no thread could be started|not enough memory")],
)
def test_many_batches_never_end_the_process(build, tmp_path, with_spare_memory, megabytes, outcome):
    """Stacks of the usual size would take 3,200 MB."""
    torch.save([torch.randn(300, 32) for _ in range(200)], tmp_path / "batches.pt")
    command = [build / "quip", *FILES, "-o", "out.pt", "--threads", "2"]
    result = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, **with_spare_memory(megabytes)
    )
    assert re.search(outcome, result.stdout + result.stderr), result.stderr


def test_inspect_reads_all_that_quip_writes(quip, root, tmp_path):
    def rows(path):
        layers = json.loads(quip("inspect", path, "--json").stdout)["layers"]
        return [(row["name"], row["bits"], row["bytes"]) for row in layers]

    quip(*FILES, "-o", "out.pt", "--report", "report.json", "--work-folder", "work")
    assert rows("report.json") == rows("out.pt")
    assert [row[1:] for row in rows("work")] == [row[1:] for row in rows("out.pt")]
    saved = root / "tests/format"
    assert rows(saved / "v1-archive.pt") == rows(saved / "v1-checkpoint.safetensors")
    for name in ("v1-archive.pt", "v2-bands.safetensors", "v1-transformers"):
        assert any(bits for _, bits, _ in rows(saved / name))
    (tmp_path / "empty").mkdir()
    quip("inspect", "empty", error="must hold one safetensors file or index, got 'empty' with 0")
    (tmp_path / "config.json").write_text("{}")
    quip("inspect", "config.json", error="must be a report or an index of shards")


def test_doctor_describes_the_build_and_tests_the_kernels(quip):
    facts = dict(line.split(None, 1) for line in quip("doctor").stdout.splitlines() if line)
    assert facts["torch"].split(".")[:2] == torch.__version__.split(".")[:2]
    assert facts[facts["kernel"]] == facts["portable"] == "passed"
    assert {"quip", "CUDA", "system", "processor", "memory", "threads"} <= set(facts)


def test_bench_names_the_kernel_and_both_layers(quip):
    def bench(kernel, *words, **options):
        return quip("bench", *words, env={**os.environ, "QUIP_KERNEL": kernel}, **options).stdout

    output = bench("portable", "--in", 64, "--out", 48, "--batch", 2)
    assert re.match(r"64 -> 48, batch 2, threads \d+, kernel portable", output)
    assert re.search(r"nn::Linear float32 .*\nQuIPLinear 2 bits .*\nspeed-up: [\d.]+x", output)
    bench("portable", "--in", 0, error="--in must be from 1 to 131072, got 0")
    bench("fastest", error="QUIP_KERNEL must name a kernel that this CPU runs")
