"""Kinds of TorchScript model, from a file to a file."""

import json
from typing import Dict, List, Optional, Tuple  # noqa: UP035 (old TorchScript needs these)

import pytest
import torch
from torch import Tensor, nn

WIDTH = 32


def freeze(module, example):
    return torch.jit.freeze(torch.jit.script(module.eval()))


def trace(module, example):
    """The check would trace again without gradients, where transformers take another path."""
    return torch.jit.trace(module, example, check_trace=False)


every_export = pytest.mark.parametrize(
    "export",
    [lambda module, example: torch.jit.script(module), trace, freeze],
    ids=["scripted", "traced", "frozen"],
)


def error(actual, expected):
    return ((actual.float() - expected.float()).norm() / expected.float().norm()).item()


def widths(rows):
    return sorted(row["bits"] for row in rows.values() if row["bits"])


class Conv1D(nn.Module):
    """Holds its weight as (inputs, outputs), as GPT-2 does."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, outputs) / inputs**0.5)
        self.bias = nn.Parameter(torch.randn(outputs) / 10)

    def forward(self, x):
        return torch.addmm(self.bias, x.view(-1, self.weight.size(0)), self.weight)


class EveryProduct(nn.Module):
    def __init__(self):
        super().__init__()
        self.plain = nn.Linear(WIDTH, 48)
        self.narrowing = Conv1D(48, WIDTH)
        self.square = Conv1D(WIDTH, WIDTH)
        self.rows, self.columns, self.with_addend = (
            nn.Parameter(torch.randn(WIDTH, WIDTH) / WIDTH**0.5) for _ in range(3)
        )

    def forward(self, x):
        x = self.square(self.narrowing(self.plain(x)))
        x = (x.to(self.rows.dtype) @ self.rows.t()) @ self.columns
        return torch.addmm(x, x, self.with_addend.transpose(0, 1))


@every_export
def test_every_product_is_quantized_the_right_way_round(quantize, quip, export):
    model, x = EveryProduct(), torch.randn(400, WIDTH)
    quantized, rows = quantize(export(model, x), list(x.chunk(4)), "--bits", 4)
    assert widths(rows) == [4] * 6
    assert error(quantized(x[:7]), model(x[:7])) < 0.3
    listed = json.loads(quip("inspect", "out.pt", "--json").stdout)["layers"]
    assert [(row["name"], row["bytes"]) for row in listed] == [
        (name, row["bytes"]) for name, row in rows.items()
    ]


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(2000, 64, padding_idx=0)
        self.shared = nn.Linear(64, 64)
        self.again = self.shared
        self.drop = nn.Dropout(0.0)
        self.head = nn.Linear(64, 2000, bias=False)
        self.head.weight = self.embedding.weight

    def forward(self, tokens):
        x = self.embedding(tokens)
        return self.head(x + self.again(self.drop(self.shared(x).relu())))


@every_export
def test_ties_are_kept_and_no_dense_copy_is_left(quantize, export, tmp_path):
    model, tokens = Tied(), torch.randint(2000, (8, 50))
    quantized, rows = quantize(export(model, tokens), list(tokens.chunk(2)))
    assert len(rows) == 2
    assert widths(rows) == [2, 4]
    assert error(quantized(tokens), model(tokens)) < 0.25
    assert (tmp_path / "out.pt").stat().st_size < model.head.weight.numel() * 4 / 4


@every_export
def test_a_bare_layer_takes_little_more_than_its_codes(quantize, export, tmp_path):
    x = torch.randn(64, 1024)
    quantize(export(nn.Linear(1024, 1024), x), x)
    assert 256 * 1024 < (tmp_path / "out.pt").stat().st_size < 280 * 1024


class ReadsAWeight(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        x = x.type_as(self.second.weight)
        return self.second(self.first(x) + self.first.weight.mean(0)) + self.second.bias


def test_a_weight_that_a_parent_reads_stays_dense(quantize):
    model, x = ReadsAWeight(), torch.randn(200, WIDTH)
    quantized, rows = quantize(torch.jit.script(model), x, "--bits", 4)
    assert rows["first"]["dense_reason"] == "its parameters are also read by aten::mean"
    assert rows["second"]["bits"] == 4
    assert error(quantized(x), model(x)) < 0.15


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(3))
        self.drop = nn.Dropout(0.9)
        self.register_buffer("calls", torch.zeros(1))
        self.steps = nn.Parameter(torch.zeros(1), requires_grad=False)

    def forward(self, x, rare: bool = False):
        self.calls += 1
        self.steps.add_(1)
        task = torch.jit.fork(self.layers[0], self.drop(x))
        x = torch.jit.wait(task)
        return self.layers[1](x) if rare else self.layers[2](x)

    @torch.jit.export
    def encode(self, x):
        return self.layers[0](x)


def test_methods_submodules_modes_and_state_survive(quantize):
    model, x = Branches(), torch.randn(200, WIDTH)
    quantized, rows = quantize(torch.jit.script(model), [x], "--bits", 4)
    assert rows["layers.1"]["dense_reason"] == "no calibration batch reached it"
    assert quantized.training
    assert quantized.calls.item() == quantized.steps.item() == 0
    assert error(quantized.encode(x), model.encode(x)) < 0.15
    assert torch.equal(getattr(quantized.layers, "0")(x), quantized.encode(x))
    assert error(quantized.eval()(x, True), model.eval()(x, True)) < 0.15


@torch.jit.interface
class Expert(nn.Module):
    def forward(self, input: Tensor) -> Tensor:
        pass


class PicksAtRunTime(nn.Module):
    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(2))

    def forward(self, x, index: int):
        expert: Expert = self.experts[index]
        return expert.forward(x)


def test_layers_behind_an_interface_are_found(quantize):
    model, x = PicksAtRunTime(), torch.randn(200, WIDTH)
    quantized, rows = quantize(torch.jit.script(model), [(x, 0), (x, 1)], "--bits", 4)
    assert widths(rows) == [4, 4]
    assert 0 < error(quantized(x, 1), model(x, 1)) < 0.15


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(WIDTH, WIDTH)

    def forward(self, x, attention_mask: Optional[Tensor] = None):  # noqa: UP045
        return self.layer(x)


def is_centred_on(layer, tokens):
    return torch.cosine_similarity(layer.weight_centre.float(), tokens.mean((0, 1)), 0) > 0.9999


@pytest.mark.parametrize("form", [tuple, list, dict])
def test_padding_under_an_attention_mask_is_left_out(quantize, form):
    x, mask = torch.randn(4, 50, WIDTH), (torch.arange(50) < 30).long().expand(4, 50)
    x[:, 30:] = 1000
    batch = {"attention_mask": mask, "x": x} if form is dict else form([x, mask])
    quantized, _ = quantize(torch.jit.script(Masked()), [batch])
    assert is_centred_on(quantized.layer, x[:, :30])


class KeyMasked(Masked):
    def forward(self, x, src_key_padding_mask, tgt_key_padding_mask):
        return self.layer(x)


@pytest.mark.parametrize("mark", [True, -torch.inf])
def test_padding_under_a_key_padding_mask_is_left_out(quantize, tmp_path, mark):
    x, padding = torch.randn(4, 50, WIDTH), torch.full((4, 50), mark)
    x[:, 30:], padding[:, :30] = 1000, 0
    quantized, _ = quantize(torch.jit.script(KeyMasked()), [(x, padding, torch.zeros(4, 50))])
    assert is_centred_on(quantized.layer, x[:, :30])
    # The first mask fits no layer. Of two that do, each must mark a token.
    quantized, _ = quantize(torch.jit.script(KeyMasked()), [(x, padding[:, 1:], padding)])
    assert is_centred_on(quantized.layer, x[:, :30])
    more = padding.index_fill(1, torch.arange(20, 30), mark)
    quantized, _ = quantize(torch.jit.script(KeyMasked()), [(x, more, padding)])
    assert is_centred_on(quantized.layer, x[:, :30])
    assert "Masks of one shape differ" in (tmp_path / "report.json").read_text()


def test_an_additive_mask_selects_no_tokens(quantize):
    x, mask = torch.randn(4, 50, WIDTH), -1e4 * (torch.arange(50) >= 30).expand(4, 50)
    quantized, _ = quantize(torch.jit.script(Masked()), [(x, mask)])
    assert is_centred_on(quantized.layer, x)


class Filters(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("bank", torch.rand(WIDTH, WIDTH))
        self.for_sparse = nn.Parameter(torch.randn(WIDTH, WIDTH))
        self.layer = nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        return self.layer(x @ self.bank + torch.mm(x.to_sparse(), self.for_sparse))


def test_a_fixed_matrix_is_quantized_only_on_request(quantize):
    module, x = torch.jit.script(Filters()), torch.randn(99, WIDTH)
    _, rows = quantize(module, x)
    assert rows["bank"]["dense_reason"].startswith("it is not a parameter")
    assert rows["for_sparse"]["dense_reason"] == "its input is sparse or nested"
    assert quantize(module, x, "--layer-bits", "bank=3")[1]["bank"]["bits"] == 3


class Lends(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(WIDTH, WIDTH))

    def forward(self):
        return self.weight


class Borrows(nn.Module):
    def __init__(self):
        super().__init__()
        self.lender, self.block = Lends(), nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.ReLU())

    def forward(self, x):
        return self.block(x) @ self.lender()


def test_only_methods_that_handle_a_weight_are_inlined(quantize):
    model, x = nn.Sequential(Borrows()), torch.randn(99, WIDTH)
    quantized, rows = quantize(torch.jit.script(model), x, "--bits", 4)
    assert widths(rows) == [4, 4]
    assert error(quantized(x), model(x)) < 0.2
    assert "quip" not in quantized.code + getattr(quantized, "0").block.code
    assert not list(quantized.parameters())


class TakesContainers(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(WIDTH, WIDTH)

    def forward(self, a: Dict[str, Tensor], b: List[Tensor], c: Tuple[Tensor, int]):  # noqa: UP006
        return self.layer(a["x"] + b[0] + c[0] * c[1])


def test_arguments_may_be_containers(quantize):
    x, module = torch.randn(40, WIDTH), torch.jit.script(TakesContainers())
    assert widths(quantize(module, [({"x": x}, [x], (x, 2))])[1]) == [2]
    quantize(module, [({"x": x}, ["text"], (x, 2))], error="expected an element of type Tensor")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_model_keeps_its_type_and_can_change_it(quantize, dtype):
    model, tokens = Tied().to(dtype), torch.randint(2000, (8, 50))
    quantized, _ = quantize(torch.jit.script(model), tokens)
    assert quantized(tokens).dtype == dtype
    assert error(quantized(tokens), model(tokens)) < 0.25
    assert quantized.float()(tokens).dtype == torch.float32


def test_a_quantized_model_can_be_frozen(quantize, quip, tmp_path):
    tokens = torch.randint(2000, (8, 50))
    quantized, _ = quantize(torch.jit.script(Tied()), tokens)
    frozen = torch.jit.freeze(quantized.eval())
    assert torch.equal(frozen(tokens), quantized(tokens))
    frozen.save(str(tmp_path / "frozen.pt"))
    assert "quantized: 2 layers" in quip("inspect", "frozen.pt").stdout


def test_a_strange_layer_name_stays_a_name(quantize):
    name = "it's {x}, 100%s"
    model, x = nn.Sequential(), torch.randn(40, WIDTH)
    model.add_module(name, nn.Linear(WIDTH, WIDTH))
    quantized, rows = quantize(torch.jit.script(model), x, "--bits", 4)
    assert list(rows) == [name]
    assert error(quantized(x), model(x)) < 0.15


def double_the_output(module, inputs: Tuple[Tensor], output: Tensor) -> Tensor:  # noqa: UP006
    return 2 * output


def test_a_hook_is_kept_or_refused(quantize):
    layer, x = nn.Linear(WIDTH, WIDTH), torch.randn(100, WIDTH)
    layer.register_forward_hook(double_the_output)
    quantized, _ = quantize(torch.jit.script(nn.Sequential(layer)), x, "--bits", 4)
    assert error(quantized(x), layer(x)) < 0.15
    quantize(torch.jit.script(layer), x, error="must have no forward hooks")


def test_a_model_without_a_linear_layer_is_refused(quantize):
    model = torch.jit.script(nn.Conv1d(2, 2, 3))
    quantize(model, torch.randn(1, 2, 9), error="must have a linear layer that can be quantized")
