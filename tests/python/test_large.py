"""Work folders, activations on disk, and several processes."""

import copy
import multiprocessing
import os
import resource
import signal
from datetime import timedelta
from pathlib import Path

import pytest
import quip_torch
import torch
import torch.distributed as dist
from nets import Language, is_unchanged, mlp, relative_error, rows, snapshot, tokens
from torch import nn


def quantized(model, batches, **options):
    model = copy.deepcopy(model)
    return model, quip_torch.quantize(model, batches, **options)


def stop_after(count, stop):
    def progress(now):
        if now.stage == "quantizing" and now.done == count:
            stop()

    return progress


class Stateful(nn.Sequential):
    """Its forward cannot run in lockstep."""

    def forward(self, x):
        self.kept = x
        return self[2](self[1](self[0](x)) + self.kept)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize(
    "make",
    [
        lambda: (Language(), tokens()),
        lambda: (Stateful(*(nn.Linear(32, 32) for _ in range(3))), rows()),
    ],
)
def test_a_stopped_run_goes_on_to_the_same_codes(tmp_path, make, count):
    model, batches = make()
    expected, report = quantized(model, batches)
    with pytest.raises(ZeroDivisionError):
        quantized(model, batches, work_folder=tmp_path, progress=stop_after(count, lambda: 1 / 0))
    written = {path: path.stat().st_ino for path in tmp_path.glob("[0-9]*")}
    assert len(written) >= count

    resumed, resumed_report = quantized(model, batches, work_folder=tmp_path)
    assert is_unchanged(resumed, snapshot(expected))
    assert resumed_report.to_json() == report.to_json()
    assert {path: path.stat().st_ino for path in written} == written


def test_another_jobs_work_folder_is_refused(tmp_path):
    model, batches = Language(), tokens()
    with pytest.raises(ValueError, match="size must be more than"):
        quantized(model, batches, work_folder=tmp_path, size=10)
    quantized(model, batches, work_folder=tmp_path)
    one_token_off = copy.deepcopy(batches)
    one_token_off[1][2, 3] = (batches[1][2, 3] + 1) % 100
    for other, arguments in {
        "another model": {"model": Language()},
        "other options": {"damping": 0.5},
        "other batches": {"batches": one_token_off},
    }.items():
        with pytest.raises(ValueError, match=f"work_folder must be new .* begun with {other}"):
            quantized(**{"model": model, "batches": batches} | arguments, work_folder=tmp_path)
    with pytest.raises(ValueError, match="work_folder must be a folder that can be written"):
        quantized(model, batches, work_folder=tmp_path / "model.safetensors")


def test_activations_past_the_budget_are_on_disk_and_change_nothing(tmp_path):
    model, batches, most = mlp(64), list(torch.randn(8, 512, 64)), {}

    def spilled_bytes():
        lines = [line for line in Path("/proc/self/maps").open() if ".quip-" in line]  # noqa: SIM115
        spans = (line.split()[0].split("-") for line in lines)
        return sum(int(last, 16) - int(first, 16) for first, last in spans)

    expected = snapshot(quantized(model, batches)[0])
    for budget in (0, 2**20, 2**30):

        def watch(_, budget=budget):
            most[budget] = max(most.get(budget, 0), spilled_bytes())

        result, _ = quantized(model, batches, activation_bytes=budget, progress=watch)
        assert is_unchanged(result, expected)
    assert most[0] >= 2 * sum(batch.nbytes for batch in batches)
    assert (most[0] - most[2**20], most[2**30], spilled_bytes()) == (2**20, 0, 0)


def test_a_full_disk_is_an_error_that_leaves_files_and_model_whole(tmp_path):
    model, path = mlp(64), tmp_path / "model.safetensors"
    before = snapshot(model)
    path.write_bytes(b"earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(RuntimeError, match="path must be a file .* File too large"):
            quip_torch.save(model, path)
        with pytest.raises(RuntimeError, match="activation_bytes must fit in .* File too large"):
            quip_torch.quantize(model, torch.randn(512, 64), activation_bytes=0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"earlier")
    assert is_unchanged(model, before)


def die_while_saving(path):
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    quip_torch.save(mlp(64), path)


def processes():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["quip_torch"])
    return context


def test_a_kill_during_a_save_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "model.safetensors"
    path.write_bytes(b"earlier")
    saver = processes().Process(target=die_while_saving, args=(path,))
    saver.start()
    saver.join()
    assert (saver.exitcode, path.read_bytes()) == (-signal.SIGXFSZ, b"earlier")


def test_a_model_can_be_saved_over_the_file_that_it_is_mapped_from(tmp_path):
    path, model, batches = tmp_path / "model", mlp(64), rows(width=64)
    torch.save(model.state_dict(), path)
    mapped = torch.load(path, mmap=True)
    before = snapshot(model)
    model.load_state_dict(mapped, assign=True)
    quip_torch.quantize(model, batches, skip=["0"])
    quip_torch.save(model, path)
    assert all(mapped[name].equal(tensor) for name, tensor in before.items())
    assert quip_torch.load(mlp(64), path)(batches[0]).equal(model(batches[0]))


class Branching(Language):
    """Only the last batch, which falls to the second rank, takes the branch."""

    def __init__(self):
        super().__init__()
        self.branch = nn.Linear(32, 32)

    def forward(self, input_ids):
        hidden = self.embedding(input_ids)
        if len(input_ids) > 4:
            hidden = self.branch(hidden)
        return self.head(hidden + self.body(hidden))


def job():
    torch.manual_seed(0)
    return Branching(), [*tokens(3), torch.randint(100, (9, 30))]


def rank_main(rank, folder, first_attempt):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    store = f"file://{folder}/store-{first_attempt}"
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    model, batches = job()
    options = {"group": dist.group.WORLD, "work_folder": folder / "work"}
    if first_attempt:
        with pytest.raises(ValueError, match="every rank must have the same options"):
            quip_torch.quantize(model, batches, seed=rank, **options)
        with pytest.raises(RuntimeError, match=["rank 1 failed", "failed on batch 3"][rank]):
            quip_torch.quantize(model, [*batches[:3], batches[3] + 100], group=dist.group.WORLD)
        die = stop_after(2, lambda: rank == 1 and os.kill(os.getpid(), signal.SIGKILL))
        with pytest.raises(RuntimeError, match="peer"):
            quip_torch.quantize(model, batches, progress=die, **options)
        return
    report = quip_torch.quantize(model, batches, **options)
    quip_torch.save(model, folder / f"{rank}.safetensors")
    torch.save({row.name: row.error for row in report.layers}, folder / f"{rank}.errors")


def run_ranks(main, *arguments, **keywords):
    ranks = [
        processes().Process(target=main, args=(rank, *arguments), kwargs=keywords)
        for rank in (0, 1)
    ]
    for rank in ranks:
        rank.start()
    for rank in ranks:
        rank.join()
    return [rank.exitcode for rank in ranks]


def test_two_ranks_survive_a_death_and_agree_with_one(tmp_path):
    assert run_ranks(rank_main, tmp_path, first_attempt=True) == [0, -signal.SIGKILL]
    assert run_ranks(rank_main, tmp_path, first_attempt=False) == [0, 0]
    assert (tmp_path / "0.safetensors").read_bytes() == (tmp_path / "1.safetensors").read_bytes()

    model, batches = job()
    alone, report = quantized(model, batches)
    errors = torch.load(tmp_path / "0.errors")
    assert list(errors) == ["body.0", "body.3", "head", "branch"]
    assert errors == pytest.approx({row.name: row.error for row in report.layers}, rel=0.01)
    together = quip_torch.load(model, tmp_path / "0.safetensors")
    assert relative_error(together(batches[3]), alone(batches[3])) < 0.02
