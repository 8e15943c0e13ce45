"""The recipe `best`, size budgets, and the report's held-out figures."""

import copy

import pytest
import quip_torch
import torch
from nets import Language, is_unchanged, needs_torchscript, snapshot, tokens
from torch import nn


def classifier():
    """Its loss sees few directions of the hidden layers, as a trained model's does."""
    layers = [nn.Linear(32, 96), nn.GELU(), nn.Linear(96, 96), nn.GELU(), nn.Linear(96, 10)]
    for layer in layers[::2]:
        nn.init.normal_(layer.weight, std=2 / layer.in_features**0.5)
    return nn.Sequential(*layers)


def inputs(count=16):
    return list(torch.randn(count, 256, 32))


def divergence(logits, dense):
    dense, logits = dense.double().log_softmax(-1), logits.double().log_softmax(-1)
    return (dense.exp() * (dense - logits)).sum(-1).mean()


def quantized(model, batches, **options):
    model = copy.deepcopy(model)
    return model, quip_torch.quantize(model, batches, **options)


def test_each_step_of_best_helps_on_new_inputs_and_the_size_stays():
    dense, batches, fresh = classifier(), inputs(), torch.randn(4096, 32)
    results = [
        quantized(dense, batches, held_out=2, **options)
        for options in (
            {},
            {"recipe": "best", "tune_steps": 0},
            {"recipe": "best", "tune_steps": 60},
        )
    ]
    default, two_sided, tuned = (divergence(model(fresh), dense(fresh)) for model, _ in results)
    assert two_sided < 0.95 * default
    assert tuned < 0.95 * two_sided
    assert len({report.quantized.bytes for _, report in results}) == 1
    assert len({tuple(model[2].header_values) for model, _ in results}) == 1


class Watched(nn.Module):
    """It notes what its first layer gives."""

    def __init__(self, first, returns_loss=False):
        super().__init__()
        self.first, self.last = first, nn.Linear(64, 40)
        self.returns_loss, self.seen = returns_loss, set()

    def forward(self, x):
        hidden = self.first(x).flatten(1)
        if not torch.is_grad_enabled() and len(x) == 4:
            self.seen.add(round(hidden.square().sum().item(), 2))
        return self.last(hidden).square().mean() if self.returns_loss else self.last(hidden)


@pytest.mark.parametrize("returns_loss", [False, True])
@pytest.mark.parametrize(
    ("first", "make"),
    [
        (lambda: nn.Linear(8, 64), lambda count: torch.randn(count, 8)),
        (lambda: nn.Conv1d(1, 4, 1), lambda count: torch.randn(count, 1, 16)),
        (lambda: nn.Embedding(50, 8), lambda count: torch.randint(50, (count, 8))),
    ],
)
def test_tuning_varies_a_batch_unless_it_has_labels(first, make, returns_loss):
    model, batches = Watched(first(), returns_loss), [make(4), make(5)]
    given = copy.deepcopy(batches)
    quip_torch.quantize(
        model, batches, recipe="best", tune_steps=12, held_out=1, layer_bits={"last": 2}
    )
    # The batch itself, before and after its first layer is rounded.
    assert len(model.seen) <= 3 if returns_loss else len(model.seen) > 9
    assert all(map(torch.equal, batches, given))


def test_tuning_leaves_no_gradients_on_the_model():
    model = Language()
    before = list(model.parameters())
    report = quip_torch.quantize(model, tokens(4), recipe="best", tune_steps=2, skip=["body.0"])
    assert report.tuning.steps == 2
    # The norm and the skipped layer lie on the gradients' path, and are still trainable.
    assert [parameter.requires_grad for parameter in model.parameters()] == [True] * 4
    assert all(tensor.grad is None for tensor in (*before, *model.parameters(), *model.buffers()))


def test_classes_that_the_batches_lack_are_rounded_as_well_as_by_default():
    dense, batches, fresh = (
        nn.Sequential(nn.Linear(32, 48), nn.Linear(48, 200)),
        inputs(4),
        inputs(1)[0],
    )
    dense[1].bias.data[3:] -= 8
    dense[1].weight.data *= 4
    errors = [
        (quantized(dense, batches, bits=4, held_out=1, **options)[0](fresh) - dense(fresh)).norm()
        for options in ({}, {"recipe": "best", "tune_steps": 0})
    ]
    assert errors[1] < 1.05 * errors[0]


def test_moving_codes_adds_to_what_the_scales_gain():
    dense, batches, fresh = classifier(), list(torch.randn(64, 1024, 32)), torch.randn(4096, 32)
    options = {"recipe": "best", "two_sided": False, "rounding": "nearest", "tune_steps": 300}
    scales, codes = (quantized(dense, batches, tune_codes=on, **options)[0] for on in (False, True))
    untuned = quantized(dense, batches, **options | {"tune_steps": 0})[0]
    assert scales[2].codes.equal(untuned[2].codes)
    assert not codes[2].codes.equal(untuned[2].codes)
    assert divergence(codes(fresh), dense(fresh)) < 0.95 * divergence(scales(fresh), dense(fresh))


def test_the_report_gives_what_the_returned_model_does_on_the_last_batches():
    dense, batches = Language(), tokens(8)
    model, report = quantized(dense, batches, recipe="best", tune_steps=8, held_out=2)
    output, expected = model(torch.cat(batches[6:])), dense(torch.cat(batches[6:]))
    assert report.held_out.batches == 2
    assert report.held_out.divergence == pytest.approx(divergence(output, expected).item(), 1e-2)
    agreement = (output.argmax(-1) == expected.argmax(-1)).double().mean().item()
    assert report.held_out.agreement == pytest.approx(agreement)
    assert report.held_out.loss <= report.tuning.loss_before
    assert "same top prediction" in str(report)


def test_held_out_batches_stay_out_of_calibration():
    dense, batches = classifier(), inputs(4)
    expected = snapshot(quantized(dense, batches[:3])[0])
    assert is_unchanged(quantized(dense, batches, held_out=1)[0], expected)


def test_a_layers_cost_is_the_divergence_that_it_causes_alone():
    dense, batches = classifier(), inputs()
    _, report = quantized(dense, batches, bits=4, skip=["0", "4"], held_out=8)
    assert report.layers[0].cost is None
    options = {"recipe": "best", "tune_steps": 0, "held_out": 8}
    _, report = quantized(dense, batches, bits=3, skip=["0", "4"], **options)
    assert report.layers[0].cost == pytest.approx(report.held_out.divergence, rel=0.2)


def test_tuning_that_harms_the_held_out_batches_is_not_kept():
    dense, batches = classifier(), inputs(4)

    def misleading(output, target):
        return nn.functional.mse_loss(output, -target if output.requires_grad else target)

    options = {"recipe": "best", "loss": misleading, "two_sided": False}
    model, report = quantized(dense, batches, tune_steps=80, **options)
    assert (report.tuning.steps, report.tuning.kept_step) == (80, 0)
    assert is_unchanged(model, snapshot(quantized(dense, batches, tune_steps=0, **options)[0]))


@pytest.mark.parametrize("own", [False, True])
def test_it_follows_a_loss_of_the_users(own):
    dense, batches = classifier(), inputs(8)
    if own:
        labelled = [(batch, dense(batch).argmax(1)) for batch in batches]
        options = {"forward": lambda model, b: nn.functional.cross_entropy(model(b[0]), b[1])}
        report = quantized(dense, labelled, recipe="best", tune_steps=40, **options)[1]
    else:
        options = {"loss": nn.functional.mse_loss}
        report = quantized(dense, batches, recipe="best", tune_steps=40, **options)[1]
    assert report.held_out.divergence is None
    assert report.held_out.loss < report.tuning.loss_before


@pytest.mark.parametrize("loss", [None, nn.functional.mse_loss])
def test_one_seed_gives_one_result_in_any_mode(loss):
    dense, batches = Language(), tokens(4)
    options = {"recipe": "best", "tune_steps": 8, "loss": loss}
    random_state = torch.get_rng_state()
    expected = snapshot(quantized(dense, batches, **options)[0])
    assert torch.get_rng_state().equal(random_state)
    model = copy.deepcopy(dense).requires_grad_(False)
    with torch.inference_mode():
        quip_torch.quantize(model, batches, **options)
    assert is_unchanged(model, expected)


def wide():
    """A language model, of whose classes the teacher's likeliest are kept."""
    layers = nn.Linear(32, 64), nn.ReLU(inplace=True), nn.Linear(64, 4096)
    layers[2].weight.data *= 20
    return nn.Sequential(nn.Embedding(4096, 32), *layers)


def texts(count):
    return list(torch.randint(4096, (count, 256)))


def test_the_teacher_answers_each_batch_once_and_still_teaches():
    dense, batches, fresh, runs = wide(), texts(10), torch.randint(4096, (2048,)), []

    def tuned(steps):
        calls = []
        options = {"forward": lambda model, x: calls.append(torch.is_grad_enabled()) or model(x)}
        model = quantized(dense, batches, recipe="best", held_out=2, tune_steps=steps, **options)[0]
        runs.append(len(calls))
        return divergence(model(fresh), dense(fresh))

    assert tuned(64) < 0.97 * tuned(0)
    tuned(16)
    assert runs[0] - runs[2] == 64 - 16


@pytest.mark.parametrize(("build", "draw"), [(classifier, inputs), (wide, texts)])
def test_a_tuning_that_was_stopped_goes_on_to_an_unbroken_ones_result(build, draw, tmp_path):
    dense, batches, seen = build(), draw(6), []
    options = {"recipe": "best", "tune_steps": 32}
    expected, report = quantized(dense, batches, **options)

    def stop(now):
        if now.stage == "tuning" and now.done > 55:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        quantized(dense, batches, work_folder=tmp_path, progress=stop, **options)
    model, again = quantized(dense, batches, work_folder=tmp_path, progress=seen.append, **options)
    assert min(now.done for now in seen if now.stage == "tuning") == 50
    assert is_unchanged(model, snapshot(expected))
    assert again.tuning.kept_step == report.tuning.kept_step > 0


def test_a_work_folder_tunes_anew_on_other_batches(tmp_path):
    dense, batches = classifier(), inputs(6)
    options = {"recipe": "best", "tune_steps": 16, "tune_batches": 2, "held_out": 1}
    quantized(dense, batches, work_folder=tmp_path, **options)
    batches[3:5] = inputs(2)
    expected = snapshot(quantized(dense, batches, **options)[0])
    assert is_unchanged(quantized(dense, batches, work_folder=tmp_path, **options)[0], expected)


def test_a_time_budget_ends_it():
    _, report = quantized(classifier(), inputs(2), recipe="best", tune_seconds=0)
    assert report.tuning.steps == 0


@needs_torchscript
def test_torchscript_is_tuned_alike():
    dense, batches = classifier(), inputs(4)
    expected = quantized(dense, batches, recipe="best", tune_steps=8)[1].held_out.loss
    report = quip_torch.quantize(torch.jit.script(dense), batches, recipe="best", tune_steps=8)
    assert report.held_out.loss == pytest.approx(expected, rel=0.02)


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.quiet, self.loud = nn.Linear(32, 64), nn.Linear(32, 64)
        self.head = nn.Linear(64, 10)

    def forward(self, x):
        return self.head(0.05 * self.quiet(x) + 3 * self.loud(x))


def test_a_budget_goes_where_it_buys_most():
    dense, batches = Branches(), inputs(4)
    model, report = quantized(dense, batches, bits=2.5)
    assert (model.quiet.bits, model.loud.bits, model.head.bits) == (2, 3, 4)

    size = report.quantized.bytes + 256
    model, report = quantized(dense, batches, size=size)
    assert (model.loud.bits, report.quantized.bytes) == (4, size)
    assert quantized(dense, batches, bits=2.5, layer_bits={"loud": 2})[0].loud.bits == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": lambda model, x: model(x).detach()}, "must have a gradient .* detached"),
        ({"forward": lambda model, x: model(x).argmax(1)}, "must return logits, .* a Long tensor"),
        ({"forward": lambda model, x: {"hidden": model(x)}}, "must return logits, .* no tensor"),
        ({"forward": lambda model, x: model(x)[:, :1]}, "logits of two or more classes"),
        ({"loss": lambda output, dense: output - dense}, "loss must return a floating scalar"),
        ({"held_out": 4}, "batches must hold more than the 4 that are held out, got 4"),
        ({"held_out": 0}, "held_out=0 makes no sense with recipe='best'"),
        ({"recipe": "default", "tune_steps": 5}, "tune_steps makes no sense with recipe='default'"),
        ({"recipe": "default", "tune_codes": True}, "tune_codes makes no sense with recipe="),
        ({"recipe": "default", "loss": divergence}, "loss makes no sense with recipe='default'"),
        ({"size": 100}, "size must be more than 3312 bytes, which 2 bits a weight take, got 100"),
        ({"size": 9000, "bits": 3}, "size makes no sense with bits=3"),
    ],
)
def test_what_cannot_work_is_refused_before_any_layer_is_rounded(options, message):
    model, stages = classifier(), set()
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        quip_torch.quantize(
            model,
            inputs(4),
            progress=lambda now: stages.add(now.stage),
            **{"recipe": "best"} | options,
        )
    assert "quantizing" not in stages
    assert is_unchanged(model, before)


def test_one_layer_alone_cannot_be_tuned():
    with pytest.raises(ValueError, match="recipe='best' makes no sense with one layer alone"):
        quip_torch.QuIPLinear.from_linear(nn.Linear(32, 8), inputs(1)[0], recipe="best")
