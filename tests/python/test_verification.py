"""The model that `quantize` hands back does what the dense one did, or the call is refused."""

import copy
import random

import numpy
import pytest
import quip_torch
import torch
import transformers
from kinds import CASES
from nets import is_unchanged, mlp, needs_torchscript, relative_error, rows, snapshot
from tiny_transformers import SIZES
from torch import nn
from torch.nn.attention.flex_attention import flex_attention


class Asks(nn.Module):
    """Takes another branch once a question about one of its modules has another answer."""

    def __init__(self, inner, path, question):
        super().__init__()
        self.inner, self.path, self.question = inner, path, question
        self.answer = question(inner.get_submodule(path))

    def forward(self, *arguments):
        is_same = self.question(self.inner.get_submodule(self.path)) == self.answer
        return self.inner(*arguments) * (1 if is_same else -1)


def torch_classes(module):
    return {
        kind for kind in vars(nn).values() if isinstance(kind, type) and isinstance(module, kind)
    }


@pytest.mark.parametrize("name", CASES)
def test_every_module_is_still_an_instance_of_its_dense_class(name):
    model = CASES[name][0]().eval()
    before = {module: torch_classes(module) for module in model.modules()}
    quip_torch.quantize(model, [CASES[name][1]()], layers="all")
    assert all(torch_classes(module) == classes for module, classes in before.items())


@pytest.mark.parametrize("seed", range(20))
def test_a_model_is_refused_just_if_its_code_notices_the_conversion(seed):
    torch.manual_seed(seed)
    choices = random.Random(seed)
    build, arguments, _ = CASES[choices.choice(sorted(CASES))]
    inner, inputs = build().eval(), arguments()
    path = choices.choice([path for path, each in inner.named_modules() if each._parameters])
    question = choices.choice([torch_classes, type, lambda module: len(module._parameters)])
    options = {"layers": "all", "bits": choices.choice([2, 3, 4])}
    alone, model = copy.deepcopy(inner), Asks(inner, path, question)
    quip_torch.quantize(alone, [inputs], **options)

    if question(alone.get_submodule(path)) == model.answer:
        quip_torch.quantize(model, [inputs], **options)
        assert relative_error(model(*inputs), alone(*inputs)) < 0.05
    else:
        before, expected = snapshot(model), model(*inputs)
        with pytest.raises(RuntimeError, match="differs by 200% from what its codes should give"):
            quip_torch.quantize(model, [inputs], **options)
        assert is_unchanged(model, before) and model(*inputs).equal(expected)


def test_a_model_that_fails_once_it_is_converted_is_dense_again():
    def forward(model, x):
        return model(x) * model[0]._parameters["weight"].dim()

    model = mlp()
    before = snapshot(model)
    with pytest.raises(RuntimeError, match="fails on batch 0 with KeyError: 'weight'; it is dense"):
        quip_torch.quantize(model, rows(), forward=forward)
    assert is_unchanged(model, before)


class Brittle(nn.Module):
    """Gives NaNs unless its layer is exact."""

    def __init__(self, x):
        super().__init__()
        self.layer = nn.Linear(32, 32)
        self.exact = self.layer(x).detach()

    def forward(self, x):
        return (1e-3 - (self.layer(x) - self.exact).abs()).log()


@pytest.mark.parametrize("is_scripted", [False, pytest.param(True, marks=needs_torchscript)])
def test_a_model_that_rounding_makes_infinite_is_refused(is_scripted):
    (x,) = rows(1)
    model = torch.jit.script(Brittle(x)) if is_scripted else Brittle(x)
    with pytest.raises(RuntimeError, match="then gives infinities or NaNs on batch 0"):
        quip_torch.quantize(model, x)
    assert model(x).isfinite().all()


class WarmsUp(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.step = nn.Linear(64, 64), 0

    def forward(self, x):
        self.step += 1
        return self.layer(x) * min(1.0, self.step / 3)


@needs_torchscript
def test_a_scripted_model_whose_state_settles_is_not_refused_for_that():
    model = torch.jit.script(WarmsUp())
    assert quip_torch.quantize(model, list(torch.randn(4, 50, 64))).quantized.layers == 1
    assert model.step == 0


def test_a_model_that_differs_from_call_to_call_is_not_refused_for_that():
    noise = torch.Generator().manual_seed(0)

    def forward(model, x):
        return model(x) + torch.randn(x.shape, generator=noise)

    assert quip_torch.quantize(mlp(), rows(), forward=forward).quantized.layers == 2


def test_a_model_that_keeps_its_last_input_is_not_refused_for_that():
    seen = []

    def forward(model, x):
        seen.append(x)
        return model(x + seen[-2:][0])

    assert quip_torch.quantize(mlp(), rows(3), forward=forward).quantized.layers == 2


@pytest.mark.parametrize("source", [random, numpy.random])
@pytest.mark.parametrize("seed", range(12))
def test_a_model_that_tosses_a_coin_is_not_refused_for_that(source, seed):
    def forward(model, x):
        return model(x) * (1 if source.random() < 0.5 else -1)

    source.seed(seed)
    assert quip_torch.quantize(mlp(), rows(), forward=forward).quantized.layers == 2


@pytest.mark.filterwarnings("ignore:flex_attention called without")
def test_a_model_may_use_a_higher_order_operator():
    def forward(model, x):
        heads = model(x)[None, None]
        return flex_attention(heads, heads, heads)

    assert quip_torch.quantize(mlp(), rows(), forward=forward).quantized.layers == 2


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_a_recurrent_stand_in_has_the_methods_of_its_class(kind):
    model, x = kind(64, 48), torch.randn(8, 20, 64)
    quip_torch.quantize(model, x, layers="all")
    model.check_forward_args(x, model(x)[1], None)
    assert model.all_weights[0][1].equal(model.hh_l0.dequantize())
    with pytest.raises(RuntimeError, match="are fixed, got reset_parameters"):
        model.reset_parameters()


def test_an_attention_serves_the_weights_that_it_does_not_pack():
    model, x = nn.MultiheadAttention(64, 4, kdim=48), torch.randn(20, 8, 64)
    quip_torch.quantize(model, [(x, x[..., :48], x)])
    assert model.k_proj_weight.equal(model.k_proj.dequantize())


@pytest.mark.parametrize("skip", [[], ["*.attention.output", "*.feed_forward.value"]])
def test_an_rwkv_is_saved_with_its_weights_undivided(skip, tmp_path):
    sizes = SIZES | {"num_hidden_layers": 2, "attention_hidden_size": 32, "rescale_every": 1}
    dense = transformers.RwkvForCausalLM(transformers.RwkvConfig(**sizes)).eval()
    for block in dense.rwkv.blocks:  # Its initializer may leave these at zero.
        nn.init.normal_(block.attention.output.weight, std=0.3)
    model, ids = copy.deepcopy(dense), torch.randint(96, (16, 8))
    quip_torch.quantize(model, ids, bits=8, skip=skip)
    model.save_pretrained(tmp_path)
    for each in (model, type(dense).from_pretrained(tmp_path)):
        assert relative_error(each(ids).logits, dense(ids).logits) < 0.03


@pytest.mark.parametrize(
    "halve",
    [
        lambda weight: weight.data.div_(2),
        lambda weight: weight.data[3:].div_(2),
        lambda weight: torch._foreach_div_([weight.data], 2),
        lambda weight: torch.div(weight.data, 2, out=weight.data),
        lambda weight: setattr(weight, "data", weight.data / 2),
    ],
)
@pytest.mark.parametrize("fails", [False, True])
def test_a_weight_that_the_first_call_changes_stays_dense_and_as_it_was(halve, fails):
    def forward(model, x):
        if not hasattr(model, "is_halved"):
            halve(model[0].weight)
            model.is_halved = True
        return model(x)

    model = mlp()
    weight = model[0].weight.detach().clone()
    if fails:
        with pytest.raises(ValueError, match="a pattern in skip must match a layer"):
            quip_torch.quantize(model, rows(), forward=forward, skip=["absent"])
    else:
        report = quip_torch.quantize(model, rows(), forward=forward)
        reasons = [row.dense_reason for row in report.layers if not row.bits]
        assert reasons == ["the model writes to it as it runs"]
    assert model[0].weight.equal(weight) and not hasattr(model, "is_halved")


def test_a_model_that_casts_itself_has_not_changed_its_weights():
    def forward(model, x):
        return (model if model[0].weight.dtype == torch.float64 else model.double())(x.double())

    assert quip_torch.quantize(mlp(), rows(), forward=forward).quantized.layers == 2
