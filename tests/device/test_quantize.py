"""Quantizing a model that is on a device, or that sends one block or layer at a time there."""

import copy

import fake_device
import pytest
import quip_torch
import torch
import torch.distributed as dist
from nets import is_unchanged, relative_error, snapshot
from torch import nn
from transformers import LlamaConfig, LlamaForCausalLM


def llama(blocks=1, vocabulary=96, tied=False):
    sizes = {"hidden_size": 64, "intermediate_size": 176, "num_attention_heads": 2}
    config = LlamaConfig(
        **sizes, num_hidden_layers=blocks, vocab_size=vocabulary, tie_word_embeddings=tied
    )
    config.use_cache = False
    return LlamaForCausalLM(config).eval()


def tokens(count=8, device="cpu"):
    ids = torch.randint(96, (count, 4, 32), generator=torch.manual_seed(1))
    return [{"input_ids": batch.to(device)} for batch in ids]


def mlp():
    return nn.Sequential(nn.Linear(64, 96), nn.ReLU(), nn.Linear(96, 64))


def devices_of(model):
    return {tensor.device.type for tensor in (*model.parameters(), *model.buffers())}


def peak_of(model, batches, **options):
    """Beyond two workspaces: the caller's, and that of the batch which is running."""
    fake_device.configure(workspace_bytes=32 << 20)
    before = fake_device.counts().live
    quip_torch.quantize(model, batches, device="fake", **options)
    return fake_device.counts().peak - before - 2 * (32 << 20)


RECIPES = {
    "default": ({}, {}),
    "paper": ({}, {"recipe": "paper"}),
    "stochastic": ({}, {"rounding": "ldlq_stochastic", "diagnostics": True}),
    "budget": ({}, {"bits": 3.5}),
    "best": ({}, {"recipe": "best", "tune_steps": 2}),
    "tuned codes": ({}, {"recipe": "best", "tune_steps": 2, "tune_codes": True}),
    "guided and tied": ({"vocabulary": 4096, "tied": True}, {}),
    "embedding": ({"vocabulary": 4096}, {"layers": "all"}),
}


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.parametrize("home", ["fake", "cpu"])
def test_a_language_model_comes_out_as_good_as_on_the_cpu(name, home):
    shape, options = RECIPES[name]
    dense, options = llama(**shape), {"bits": 4} | options
    on_cpu, model = copy.deepcopy(dense), copy.deepcopy(dense).to(home)
    model.tie_weights()  # A move keeps a tie only between torch's own devices.
    expected = quip_torch.quantize(on_cpu, tokens(), **options)
    report = quip_torch.quantize(model, tokens(device=home), device="fake", **options)

    assert report.notes == expected.notes
    assert devices_of(model) == {home}
    ids = tokens()[0]["input_ids"]
    with torch.no_grad():
        error = relative_error(model(ids.to(home)).logits.cpu(), dense(ids).logits)
        assert error < 1.25 * relative_error(on_cpu(ids).logits, dense(ids).logits)


@pytest.mark.parametrize("home", ["fake", "cpu"])
def test_a_convolution_is_quantized_there(home):
    model = nn.Sequential(nn.Conv2d(8, 32, 3), nn.ReLU(), nn.Conv2d(32, 32, 3, padding=1)).to(home)
    photos = torch.randn(16, 8, 12, 12).to(home)
    with torch.no_grad():
        dense = model(photos).cpu()
        report = quip_torch.quantize(model, [photos], bits=4, layers="all", device="fake")
        assert all(layer.bits == 4 for layer in report.layers)
        assert relative_error(model(photos).cpu(), dense) < 0.15


def test_the_peak_does_not_grow_with_the_depth():
    peak = peak_of(llama(2, 4096), tokens(2))
    assert 4 * 176**2 < peak < 3e7
    assert peak_of(llama(6, 4096), tokens(2)) <= 1.01 * peak


def test_the_peak_of_a_model_without_blocks_does_not_grow_with_the_batches():
    batches = list(torch.randn(32, 128, 64))
    assert peak_of(mlp(), batches) <= 1.01 * peak_of(mlp(), batches[:2])


def test_all_of_a_blocks_work_runs_there_forwards_and_back():
    model, seen = llama(3, 4096), []
    model.model.layers[1].mlp.act_fn.register_forward_hook(
        lambda _, __, output: seen.append((output.device.type, torch.is_grad_enabled()))
    )
    assert "Only the layers" not in str(quip_torch.quantize(model, tokens(), device="fake"))
    # Only the four trials and the survey stay at home.
    assert seen.count(("cpu", False)) == 4 + 8 and ("cpu", True) not in seen
    assert seen.count(("fake", True)) == 2 * 8 and seen.count(("fake", False)) == 1 + 2 * 8


def test_a_block_that_fails_there_stays_at_home_and_gets_a_note():
    model, offset = llama(2), torch.zeros(64)
    model.model.layers[1].mlp.register_forward_pre_hook(lambda _, inputs: inputs[0] + offset)
    (note,) = quip_torch.quantize(model, tokens(), device="fake").notes
    assert note.startswith("Only the layers' products ran on fake:0, because a block failed there")
    assert devices_of(model) == {"cpu"}


def test_the_batches_of_a_model_on_the_device_share_one_workspace():
    batches = [torch.randn(8, 64).to("fake") for _ in range(128)]
    assert peak_of(mlp().to("fake"), batches) < 8e6


def test_a_device_without_an_index_is_the_callers_on_every_thread():
    torch.ops.fake_device.set_index(1)
    try:
        quip_torch.quantize(mlp(), [torch.randn(128, 64)], device="fake")
    finally:
        torch.ops.fake_device.set_index(0)
    assert fake_device.counts().indices_used == 1 << 1


def test_the_estimate_names_the_device():
    details = []
    quip_torch.quantize(llama(), tokens(), device=torch.device("fake"), progress=details.append)
    assert [now.detail for now in details if now.stage == "estimate"] == [
        "about 0.1 GB of memory beside the model, and 0.1 GB on fake"
    ]


class Greedy(nn.Sequential):
    def forward(self, x):
        held = torch.empty(1 << 20, device=x.device)
        return super().forward(x) + 0 * held.numel()


def test_running_out_of_memory_among_the_batches_is_reported_as_that():
    model = Greedy(*mlp()).to("fake")
    before, batches = snapshot(model), [torch.randn(64, 64).to("fake") for _ in range(8)]
    fake_device.configure(capacity=fake_device.counts().live + (20 << 20))
    with pytest.raises(RuntimeError, match="the fake device is out of memory"):
        quip_torch.quantize(model, batches)
    assert is_unchanged(model, before)


@pytest.mark.parametrize("options", [{}, {"recipe": "paper"}, {"bits": 3.5}])
def test_no_product_of_the_method_may_be_rounded_to_tf32(options):
    # The model's own products are then not in float32.
    model, batches = mlp().bfloat16(), list(torch.randn(8, 64, 64).bfloat16().to("fake"))
    quip_torch.quantize(model.to("fake"), batches, **options)
    assert fake_device.counts().tf32_products == 0


@pytest.mark.parametrize("device", ["meta", "cuda:99"])
def test_a_device_without_kernels_is_refused_before_any_batch(device):
    stages = []
    message = f"device must be one that quip's kernels run on, got '{device}': ."
    with pytest.raises(ValueError, match=message):
        quip_torch.quantize(mlp(), [torch.randn(8, 64)], device=device, progress=stages.append)
    assert stages == []


def test_a_run_resumes_on_a_device_whose_sums_differ_a_little(tmp_path):
    model, batch = mlp(), torch.randn(256, 64)
    first, second = copy.deepcopy(model), copy.deepcopy(model).to("fake")
    quip_torch.quantize(first, [batch], work_folder=tmp_path)
    quip_torch.quantize(second, [(1.001 * batch).to("fake")], work_folder=tmp_path)
    assert devices_of(second) == {"fake"}
    assert is_unchanged(second.cpu(), snapshot(first))
    with pytest.raises(ValueError, match="begun with other batches"):
        quip_torch.quantize(model, [1.1 * batch], work_folder=tmp_path)


def test_sums_go_to_the_device_that_the_group_serves(monkeypatch, tmp_path):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        with quip_torch.base.host.Host(group=dist.group.WORLD).serve() as handle:
            total = torch.ones(2)
            monkeypatch.setattr(dist, "get_backend_config", lambda _: "fake:nccl")
            monkeypatch.setattr(
                dist, "all_reduce", lambda x, group: x.add_(x.new_ones(2, device="fake"))
            )
            torch.ops.quip._host_all_reduce(handle, total)
        assert total.tolist() == [2, 2]
    finally:
        dist.destroy_process_group()
