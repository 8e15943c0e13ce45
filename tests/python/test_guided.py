"""A language model's run: tokens weighed by their gradients, and a head in bands."""

import copy

import pytest
import quip_torch
import torch
import transformers
from nets import is_unchanged, needs_torchscript, snapshot
from torch import nn

VOCABULARY, WIDTH, COMMON = 4200, 48, 256


class Speaker(nn.Module):
    """It mostly uses its first tokens, and only its `loud` layer matters."""

    def __init__(self, tied=True):
        super().__init__()
        self.embedding = nn.Embedding(VOCABULARY, WIDTH)
        self.quiet, self.loud = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.head = nn.Linear(WIDTH, VOCABULARY)
        with torch.no_grad():
            self.embedding.weight.mul_(0.3).add_(0.3 * torch.randn(WIDTH))
            self.head.bias[COMMON:] = -9
        if tied:
            self.head.weight = self.embedding.weight

    def hidden(self, tokens):
        x = self.embedding(tokens)
        return 1e-3 * self.quiet(x) + 3 * self.loud(x)

    def forward(self, tokens):
        return self.head(self.hidden(tokens))


def texts(count=4):
    return list(torch.randint(COMMON, (count, 2, 100)))


def quantized(dense, batches, **options):
    model = copy.deepcopy(dense)
    return model, quip_torch.quantize(model, batches, **{"held_out": 1} | options)


def rows_of(report):
    return {row.name: row for row in report.layers}


@pytest.mark.parametrize("tied", [True, False])
def test_the_heads_bytes_go_to_likely_tokens_and_to_the_layers_that_matter(tied):
    dense, batches = Speaker(tied), texts()
    even = quantized(dense, batches, head_bits=4)[1]
    assert [row.bits for row in even.layers if row.bits and row.name != "head"] == [2, 2]
    assert (rows_of(even)["head"].bits, rows_of(even)["head"].bands) == (4, None)

    model, chosen = quantized(dense, batches)
    bands = rows_of(chosen)["head"].bands
    assert bands[0]["bits"] > 4 > min(band["bits"] for band in bands) == model.head.bits
    assert sum(band["rows"] for band in bands) == VOCABULARY
    assert f"{model.head.bits}-{bands[0]['bits']}" in repr(chosen)
    assert model.loud.bits == 8 > model.quiet.bits
    assert chosen.quantized.bytes <= even.quantized.bytes
    assert chosen.held_out.divergence < even.held_out.divergence / 4


def test_only_a_budget_takes_a_layer_below_bits_and_none_changes_a_named_width():
    dense, batches = Speaker(), texts()
    assert quantized(dense, batches, bits=4)[0].quiet.bits >= 4
    assert quantized(dense, batches, bits=3.01, head_bits=2)[0].quiet.bits == 2
    model, report = quantized(dense, batches, size=126_500, layer_bits={"loud": 3})
    assert model.loud.bits == 3
    assert 120_500 < report.quantized.bytes <= 126_500
    model, report = quantized(dense, batches, layer_bits={"head": 3})
    assert (model.head.bits, rows_of(report)["head"].bands, model.loud.bits) == (3, None, 2)


@pytest.mark.parametrize(
    "options",
    [
        {"guided": False},
        {"recipe": "paper"},
        {"activation_bytes": 10**6},
        {"forward": lambda model, tokens: (model(tokens), model.hidden(tokens))[1]},
    ],
)
def test_other_runs_take_no_gradients_and_keep_their_widths(options):
    stages = set()
    model, _ = quantized(Speaker(), texts(), progress=lambda now: stages.add(now.stage), **options)
    assert "gradients" not in stages
    assert (model.loud.bits, model.head.bits) == (2, 4)
    assert model.head.in_scale.dim() == (1 if "recipe" in options else 2)


def test_the_grid_is_guided_too_and_gains_by_it():
    dense, batches, fresh = Speaker(), texts(), torch.randint(COMMON, (2000,))

    def divergence(**options):
        logits = quantized(dense, batches, codebook="grid", **options)[0](fresh)
        return nn.functional.kl_div(logits.log_softmax(1), dense(fresh).softmax(1), reduction="sum")

    assert divergence() == divergence(guided=True) < divergence(guided=False)


@pytest.mark.parametrize(
    "forward",
    [
        lambda model, tokens: model(tokens).detach(),
        lambda model, tokens: torch.from_numpy(model(tokens).numpy()),
    ],
)
def test_a_forward_without_gradients_gets_a_note(forward):
    model, report = quantized(Speaker(), texts(), forward=forward)
    assert report.notes[-1].startswith("No gradients guided the rounding, because a backward pass")
    assert (model.loud.bits, model.head.bits) == (2, 4)


def test_a_backward_pass_that_fails_late_gets_a_note_too():
    batches = texts()

    def forward(model, tokens):
        logits = model(tokens)
        return torch.from_numpy(logits.numpy()) if tokens.equal(batches[2]) else logits

    model, report = quantized(Speaker(), batches, forward=forward)
    assert "because a backward pass failed" in report.notes[-1]
    assert (model.loud.bits, model.head.bits) == (2, 4)


def test_a_callback_can_cancel_the_backward_pass():
    def cancel(now):
        if now.stage == "gradients" and now.done == 1:
            raise TimeoutError("enough")

    with pytest.raises(TimeoutError, match="enough"):
        quantized(Speaker(), texts(), progress=cancel)


class Caching(Speaker):
    def __init__(self):
        super().__init__()
        self.register_buffer("cache", torch.zeros(2, 128, WIDTH))

    def forward(self, tokens):
        self.cache[:, :100] = self.hidden(tokens)
        return self.head(self.cache[:, :100])


@pytest.mark.parametrize("options", [{}, {"recipe": "best", "tune_steps": 2}])
def test_a_cache_that_the_forward_writes_is_left_without_a_gradient(options):
    model, report = quantized(Caching(), texts(), **options)
    assert rows_of(report)["head"].bands
    assert not model.cache.requires_grad


def test_a_model_of_inference_tensors_goes_unguided():
    with torch.inference_mode():
        model, report = quantized(Caching(), texts(), held_out=0)
    assert "because a backward pass failed" in report.notes[-1]
    assert model.loud.bits == 2


def test_many_outputs_without_tokens_are_not_taken_for_logits():
    dense, stages = nn.Sequential(nn.Linear(32, 64), nn.Linear(64, VOCABULARY)), set()
    model, _ = quantized(
        dense, list(torch.randn(3, 99, 32)), progress=lambda now: stages.add(now.stage)
    )
    assert "gradients" not in stages
    assert [layer.bits for layer in model] == [2, 4]


def test_a_banned_token_does_not_blind_a_users_loss():
    def loss(output, dense):
        return (output - dense)[..., :COMMON].square().mean()

    dense = Speaker()
    dense.head.bias.data[-1] = -torch.inf
    report = quantized(dense, texts(), loss=loss, size=126_500)[1]
    assert rows_of(report)["loud"].bits == 8


def test_at_8_bits_there_is_nothing_to_share():
    assert {row.bits for row in quantized(Speaker(), texts(), bits=8)[1].layers} == {8}


def test_gradients_that_were_asked_for_are_required():
    with pytest.raises(ValueError, match=r"guided, .* must have a gradient"):
        quantized(Speaker(), texts(), forward=lambda model, x: model(x).detach(), guided=True)


def test_ctrl_c_in_the_trial_of_the_gradients_is_no_mere_note():
    def forward(model, tokens):
        if torch.is_grad_enabled():
            raise KeyboardInterrupt
        return model(tokens)

    model = Speaker()
    before = snapshot(model)
    with pytest.raises(KeyboardInterrupt):
        quip_torch.quantize(model, texts(), forward=forward)
    assert is_unchanged(model, before)


def test_tokens_that_the_result_depends_on_get_less_error():
    class FirstTokens(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.head = nn.Linear(128, 64), nn.Linear(64, 10)

        def forward(self, x):
            return self.head(self.layer(x)[:, :1])

    dense, batches = FirstTokens(), torch.randn(4, 40, 50, 128)
    batches[:, :, 0] = torch.randn(4, 40, 4) @ torch.randn(4, 128) / 2
    guided, plain = (
        quantized(dense, list(batches), skip="head", guided=guided)[1].held_out.divergence
        for guided in (True, False)
    )
    assert guided < plain / 2


def test_a_banded_head_is_tuned_on_batches_of_its_own_and_keeps_its_size():
    dense, batches, seen = Speaker(), texts(9), []

    def forward(model, tokens):
        seen.append(next(i for i, batch in enumerate(batches) if batch.equal(tokens)))
        return model(tokens)

    def progress(now):
        if now.stage == "tuning" and now.done == 0 and not rounded_on:
            rounded_on.update(seen)

    rounded_on = set()
    options = {"size": 118_500, "recipe": "best", "tune_steps": 16, "tune_batches": 5}
    report = quantized(dense, batches, forward=forward, progress=progress, **options)[1]
    assert (rounded_on, set(seen)) == ({0, 1, 2, 8}, set(range(9)))
    assert report.held_out.loss < report.tuning.loss_before
    assert rows_of(report)["head"].bands and report.quantized.bytes <= 118_500
    with pytest.raises(ValueError, match="tune_batches must be fewer than the 8 batches that are"):
        quantized(dense, batches, **options | {"tune_batches": 8})


def test_a_guided_run_resumes_from_its_work_folder(tmp_path):
    dense, batches = Speaker(), texts()
    first = quantized(dense, batches, work_folder=tmp_path)[0]
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert is_unchanged(quantized(dense, batches, work_folder=tmp_path)[0], snapshot(first))
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    unguided = quantized(dense, batches, work_folder=tmp_path, activation_bytes=10**6)[0]
    assert is_unchanged(unguided, snapshot(quantized(dense, batches, guided=False)[0]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@needs_torchscript
def test_a_banded_head_scripts_and_exports(tmp_path):
    dense, batches = Speaker(), texts()
    model, _ = quantized(dense, batches)
    expected = model(batches[0])
    assert torch.export.export(model, (batches[0],)).module()(batches[0]).equal(expected)
    scripted = torch.jit.script(copy.deepcopy(dense))
    report = quip_torch.quantize(scripted, batches, held_out=1)
    assert rows_of(report)["head"].bands
    scripted.save(tmp_path / "model.pt")
    assert torch.jit.load(tmp_path / "model.pt")(batches[0]).equal(scripted(batches[0]))


@pytest.mark.parametrize("tied", [True, False])
def test_a_llama_with_padded_batches_saves_and_loads(tied, tmp_path):
    shape = {"hidden_size": 80, "intermediate_size": 96, "num_attention_heads": 2}
    config = transformers.LlamaConfig(
        vocab_size=VOCABULARY, num_hidden_layers=1, tie_word_embeddings=tied, **shape
    )
    model = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    mask = (torch.arange(100) < torch.tensor([[100], [60]])).long()
    batches = [{"input_ids": tokens, "attention_mask": mask} for tokens in texts()]
    assert rows_of(quip_torch.quantize(model, batches))["lm_head"].bands
    assert all(parameter.grad is None for parameter in model.parameters())
    model.save_pretrained(tmp_path)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert loaded(**batches[0]).logits.equal(model(**batches[0]).logits)
