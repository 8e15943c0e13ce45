"""A model with blocks: gradients a block at a time, a short survey, resuming, and several ranks."""

import copy
import os
from datetime import timedelta
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace

import pytest
import quip_torch
import torch
import torch.distributed as dist
from nets import is_unchanged, snapshot
from test_large import run_ranks, stop_after
from torch import nn

VOCABULARY, WIDTH = 4200, 48


class Block(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.up, self.down = nn.Linear(WIDTH, width), nn.Linear(width, WIDTH)

    def forward(self, x, cache=None):
        return x + self.down(self.up(x).relu())


class Tower(nn.Module):
    """With `container=nn.Sequential` it has no blocks."""

    def __init__(self, container=nn.ModuleList, block=Block, width=64):
        super().__init__()
        torch.manual_seed(0)
        self.embedding = nn.Embedding(VOCABULARY, WIDTH)
        self.embedding.weight.data *= 0.3
        self.blocks = container()
        self.blocks.extend([block(width) for _ in range(3)])
        self.head = nn.Linear(WIDTH, VOCABULARY)
        self.head.weight = self.embedding.weight

    def forward(self, tokens, gain=1.0, cache=None):
        x = self.embedding(tokens) * gain
        for block in self.blocks:
            x = block(x, cache)
        return self.head(x)


def texts(count=4, length=100):
    return list(torch.randint(256, (count, 2, length), generator=torch.manual_seed(1)))


def quantized(dense, batches, **options):
    model = copy.deepcopy(dense)
    return model, quip_torch.quantize(model, batches, **options)


def is_guided(report):
    return not report.notes and any(row.bands for row in report.layers)


@pytest.mark.parametrize("options", [{}, {"bits": 3.5, "held_out": 1}])
def test_blocks_change_no_code(options):
    whole, expected = quantized(Tower(nn.Sequential), texts(), **options)
    model, report = quantized(Tower(), texts(), **options)
    assert is_guided(report) and is_unchanged(model, snapshot(whole))
    assert report.to_json() == expected.to_json()
    assert all("forward" not in vars(block) for block in model.blocks)


class Branch(Block):
    def forward(self, x):
        return self.down(self.up(x).relu())


class Summing(Tower):
    def forward(self, tokens):
        x = self.embedding(tokens)
        for block in self.blocks:
            x = x + block(x)
        return self.head(x)


def test_a_residual_sum_outside_its_block_is_still_found():
    expected = snapshot(quantized(Tower(), texts())[0])
    assert is_unchanged(quantized(Summing(block=Branch), texts())[0], expected)


def test_all_batches_pass_a_block_before_any_goes_on():
    model, calls = Tower(), []
    for number, block in enumerate(model.blocks):
        block.up.register_forward_pre_hook(
            lambda *_, number=number: calls.append(number) if torch.is_grad_enabled() else None
        )
    quip_torch.quantize(model, texts())
    assert [(number, len(list(run))) for number, run in groupby(calls)] == [
        *((0, 4), (1, 4), (2, 8), (1, 4), (0, 4))
    ]


def test_guidance_needs_no_room_for_a_whole_backward_pass():
    assert is_guided(quantized(Tower(), texts(), activation_bytes=10**6)[1])
    report = quantized(Tower(nn.Sequential), texts(), activation_bytes=10**6)[1]
    assert "the model has no blocks that can be run twice" in report.notes[-1]


def test_a_layer_of_any_width_is_rounded_two_sided():
    def error(**options):
        report = quantized(Tower(width=4100), texts(), skip=["*.down", "*.[12].up"], **options)[1]
        return {row.name: row.error for row in report.layers}["blocks.0.up"]

    # Rows that make up for others are further from their own weights.
    assert error() > 1.02 * error(two_sided=False)


def test_what_waits_for_a_later_block_lies_on_disk():
    most = []
    progress = lambda _: most.append(Path("/proc/self/maps").read_text().count("/.quip-"))  # noqa: E731
    quantized(Tower(width=3000), texts(2), skip=["*.down"], progress=progress)
    assert max(most) - most[0] == 2  # Of three matrices G of 18 MB, the first stays in memory.


class InPlace(Block):
    def forward(self, x, cache=None):
        return x.add_(self.down(self.up(x.clone()).relu()))


class Counting(Block):
    def forward(self, x, cache=None):
        if cache is not None:
            cache.calls += 1
        return super().forward(x) * (1 if cache is None else cache.calls)


@pytest.mark.parametrize("block", [InPlace, Counting])
def test_blocks_that_cannot_run_twice_are_taken_as_one(block):
    def forward(model, tokens):
        return model(tokens, cache=SimpleNamespace(calls=0) if block is Counting else None)

    whole, _ = quantized(Tower(nn.Sequential, block), texts(), forward=forward)
    model, report = quantized(Tower(block=block), texts(), forward=forward)
    assert is_guided(report) and is_unchanged(model, snapshot(whole))


class Stateful(Tower):
    def forward(self, tokens):
        x = self.embedding(tokens)
        vars(self)["kept"] = x.detach()
        for block in self.blocks:
            x = block(x) + self.kept
        return self.head(x)


def test_a_forward_that_keeps_state_gets_its_own_batches_gradients():
    whole, _ = quantized(Stateful(nn.Sequential), texts())
    model, report = quantized(Stateful(), texts())
    assert "keeps state" in report.notes[0] and is_unchanged(model, snapshot(whole))


def long_texts(count=12):
    return [{"tokens": tokens} for tokens in texts(count, 512)]


def test_the_survey_and_the_gradients_take_only_the_first_batches():
    model, runs = Tower(), []
    model.embedding.register_forward_hook(lambda *_: runs.append(torch.is_grad_enabled()))
    assert is_guided(quip_torch.quantize(model, long_texts()))
    # Trials take four, the survey two, and the lockstep two for each batch.
    assert (runs.count(True), runs.count(False)) == (8, 4 + 2 + 2 * 12)


def test_a_batch_that_was_not_surveyed_is_still_checked(tmp_path):
    batches = long_texts()
    with pytest.raises(ValueError, match=r"'blocks.0.up': the input must be finite, .* batch 11"):
        quantized(Tower(), [*batches[:11], batches[11] | {"gain": torch.nan}])
    quantized(Tower(), batches, work_folder=tmp_path)
    batches[11]["tokens"][1, 7] += 1
    with pytest.raises(ValueError, match="begun with other batches"):
        quantized(Tower(), batches, work_folder=tmp_path)


def test_a_work_folder_notices_any_change_to_a_batch_but_not_to_one_that_only_tunes(tmp_path):
    def forward(model, batch):
        return model(batch.tokens)

    batches = long_texts(7)
    options = {"recipe": "best", "tune_steps": 0, "held_out": 1, "work_folder": tmp_path / "a"}
    quantized(Tower(), batches[:6], tune_batches=1, **options)
    quantized(Tower(), batches, tune_batches=2, **options)
    batches[3]["gain"] = 2.0
    with pytest.raises(ValueError, match="begun with other batches"):
        quantized(Tower(), batches, tune_batches=2, **options)

    objects = [SimpleNamespace(**batch) for batch in batches]
    quantized(Tower(), objects, forward=forward, work_folder=tmp_path / "b")
    objects[6].tokens[1] += 1
    with pytest.raises(ValueError, match="begun with other batches"):
        quantized(Tower(), objects, forward=forward, work_folder=tmp_path / "b")


@pytest.mark.parametrize("layers", [1, 4])
def test_a_stopped_run_keeps_its_gradients(tmp_path, layers):
    expected, stages = quantized(Tower(), long_texts(4))[0], set()
    with pytest.raises(ZeroDivisionError):
        stop = stop_after(layers, lambda: 1 / 0)
        quantized(Tower(), long_texts(4), work_folder=tmp_path, progress=stop)
    (tmp_path / "0-dense-guided.safetensors").unlink(missing_ok=True)
    resumed, _ = quantized(
        Tower(), long_texts(4), work_folder=tmp_path, progress=lambda now: stages.add(now.stage)
    )
    assert "gradients" not in stages and is_unchanged(resumed, snapshot(expected))


def test_a_callback_that_cancels_once_is_not_taken_for_a_failure_of_the_blocks():
    failures = [TimeoutError("enough")]

    def cancel(now):
        if now.stage == "gradients" and now.done == 4 and failures:
            raise failures.pop()

    with pytest.raises(TimeoutError, match="enough"):
        quantized(Tower(), texts(), progress=cancel)


def test_a_damaged_file_of_gradients_is_an_error(tmp_path):
    quantized(Tower(), texts(), work_folder=tmp_path)
    os.truncate(tmp_path / "gradients.safetensors", 100)
    with pytest.raises(ValueError, match="gradients.safetensors"):
        quantized(Tower(), texts(), work_folder=tmp_path)


def rank_main(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    model, report = quantized(Tower(), long_texts(7), held_out=1, group=dist.group.WORLD)
    assert is_guided(report)
    quip_torch.save(model, folder / f"{rank}.safetensors")
    torch.save(report.held_out.divergence, folder / "divergence")

    def numbered(model, batch):
        if torch.is_grad_enabled():
            with_gradients.add(batch[0])
        return model(**batch[1])

    with_gradients = set()
    quantized(Tower(), list(enumerate(long_texts())), forward=numbered, group=dist.group.WORLD)
    assert with_gradients == set(range(rank, 8, 2))  # Together, those of one process.

    def forward(model, tokens):
        logits = model(tokens)
        return torch.from_numpy(logits.numpy()) if rank == 1 else logits

    report = quantized(Tower(), texts(), forward=forward, group=dist.group.WORLD)[1]
    assert "No gradients guided the rounding" in report.notes[-1]

    def cancel(now):
        if rank == 1 and now.stage == "gradients" and now.done == 4:
            raise RuntimeError("enough")

    with pytest.raises(RuntimeError, match=["rank 1 failed", "enough"][rank]):
        quantized(Tower(), texts(), progress=cancel, group=dist.group.WORLD)
    dist.barrier()


def test_two_ranks_keep_the_guided_recipe_and_give_it_up_together(tmp_path):
    assert run_ranks(rank_main, tmp_path) == [0, 0]
    assert (tmp_path / "0.safetensors").read_bytes() == (tmp_path / "1.safetensors").read_bytes()
    alone = quantized(Tower(), long_texts(7), held_out=1)[1].held_out.divergence
    assert torch.load(tmp_path / "divergence") == pytest.approx(alone, rel=0.1)
