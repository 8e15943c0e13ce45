"""Attention, weights in functions, embeddings, convolutions and recurrent layers, in eager mode."""

import copy
import pickle

import pytest
import quip_torch
import torch
from kinds import CASES, Cast, First, Tied, encoder, ids
from nets import is_unchanged, needs_torchscript, relative_error, snapshot
from quip_torch import QuIPLinear, QuIPMatrix
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence

# At 8 bits, what is left is the kernels' int8 error. A misplaced row or mask is far above this.
FAITHFUL = {"layers": "all", "bits": 8}
TOLERANCE = 0.03

every_case = pytest.mark.parametrize("name", CASES)


def reasons(report):
    return {row.name: row.dense_reason for row in report.layers if row.bits is None}


def quantized_copy(dense, batches, **options):
    model = copy.deepcopy(dense)
    quip_torch.quantize(model, batches, **FAITHFUL | options)
    return model


def quantized_case(name, **options):
    build, arguments, _ = CASES[name]
    return quantized_copy(build().eval(), [arguments()], **options), arguments()


def operators_in(call):
    with torch.profiler.profile() as profile:
        call()
    return {event.name for event in profile.events() if event.name.startswith("quip::")}


def assert_alike(actual, expected):
    if isinstance(expected, tuple):
        assert type(actual) is type(expected)
        for pair in zip(actual, expected, strict=True):
            assert_alike(*pair)
    elif expected is None:
        assert actual is None
    else:
        assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
        assert relative_error(actual, expected) < TOLERANCE


@every_case
def test_it_runs_on_the_kernels_and_keeps_no_dense_weight(name):
    build, arguments, layers = CASES[name]
    model, inputs = build().eval(), arguments()
    dense = model(*inputs)
    report = quip_torch.quantize(model, [arguments(), arguments()], **FAITHFUL)
    assert sorted(row.name for row in report.layers if row.bits) == sorted(layers)
    kept = [name for name, tensor in model.named_parameters() if tensor.squeeze().dim() > 1]
    assert kept == ["positions"][: name == "loose"]
    with torch.no_grad():
        assert_alike(model(*inputs), dense)
        assert "quip::dequantize" not in operators_in(lambda: model(*inputs))


@every_case
def test_it_saves_loads_on_the_meta_device_copies_and_casts(name, tmp_path):
    model, inputs = quantized_case(name, bits=2)
    expected = model(*inputs)
    quip_torch.save(model, tmp_path / "model.safetensors")
    with torch.device("meta"):
        empty = CASES[name][0]().eval()
    loaded = quip_torch.load(empty, tmp_path / "model.safetensors")
    reloaded = quip_torch.load(quantized_case(name)[0], tmp_path / "model.safetensors")
    for other in (loaded, reloaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other(*inputs).equal(expected)
    wide = [x.double() if x.is_floating_point() else x for x in inputs]
    assert_alike(model.double()(*wide), expected.double())


@every_case
def test_it_compiles_and_exports_without_dequantizing(name):
    model, inputs = quantized_case(name, bits=2)
    torch.compiler.reset()
    with torch.no_grad():
        expected = model(*inputs)
        compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
        shapes = torch.export.ShapesCollection()
        for tensor in inputs:
            shapes[tensor] = {0: torch.export.Dim.DYNAMIC}
        exported = torch.export.export(model, inputs, dynamic_shapes=shapes).module()
        for other in (compiled, exported):
            torch.testing.assert_close(other(*inputs), expected)
            assert "quip::dequantize" not in operators_in(lambda other=other: other(*inputs))
        fewer = [tensor[:3] for tensor in inputs]
        torch.testing.assert_close(exported(*fewer), model(*fewer))


@needs_torchscript
@every_case
def test_it_can_be_traced(name):
    model, inputs = quantized_case(name)
    with torch.no_grad():
        traced, others = torch.jit.trace(model, inputs), CASES[name][1]()
        torch.testing.assert_close(traced(*others), model(*others))


@needs_torchscript
@pytest.mark.parametrize("name", ["embedding", "conv1d", "conv2d"])
def test_it_can_be_scripted(name):
    model, inputs = quantized_case(name)
    assert torch.jit.script(model)(*inputs).equal(model(*inputs))


@pytest.mark.parametrize("name", ["encoder", "functional", "loose", "conv2d", "lstm", "gru"])
def test_gradients_reach_the_input_and_best_tunes_through_it(name):
    build, arguments, _ = CASES[name]
    dense, (x,) = build().eval(), arguments()
    model = quantized_copy(dense, [arguments()])
    weights = torch.randn_like(dense(x.requires_grad_()))
    gradients = [torch.autograd.grad(each(x), x, weights)[0] for each in (model, dense)]
    assert relative_error(*gradients) < 0.15

    options = {"layers": "all", "recipe": "best", "tune_steps": 2, "loss": nn.functional.mse_loss}
    assert quip_torch.quantize(dense, [arguments() for _ in range(3)], **options).tuning.steps == 2


def test_a_bias_that_the_forward_writes_keeps_its_layer_dense():
    def forward(model, x):
        model.out.bias.data[:8].zero_()
        return model(x)

    build, arguments, _ = CASES["functional"]
    report = quip_torch.quantize(build(), list(arguments()), forward=forward)
    assert reasons(report)["out"] == "its parameters are also read by aten::zero_"


def test_best_leaves_a_bias_that_other_code_reads_and_judges_the_model_that_it_returns():
    build, arguments, _ = CASES["edited bias"]
    dense, batches = build(), [(x + 1,) for _ in range(4) for x in arguments()]
    model, loss = copy.deepcopy(dense), nn.functional.mse_loss
    options = {"recipe": "best", "tune_steps": 40, "held_out": 1, "loss": loss}
    report = quip_torch.quantize(model, batches, **options)
    assert report.held_out.loss < report.tuning.loss_before
    assert model.qkv.bias.equal(dense.qkv.bias)
    actual = loss(model(*batches[-1]), dense(*batches[-1])).item()
    assert report.held_out.loss == pytest.approx(actual, rel=1e-3)


@every_case
def test_a_failed_call_or_load_leaves_the_model_as_it_was(name, tmp_path):
    build, arguments, _ = CASES[name]
    model = build().eval()
    before, classes = snapshot(model), [type(module) for module in model.modules()]
    with pytest.raises(ValueError, match="a pattern in skip must match a layer"):
        quip_torch.quantize(model, [arguments()], layers="all", skip=["absent"])
    other = quantized_case(name)[0]
    other.register_buffer("extra", torch.ones(1))
    quip_torch.save(other, tmp_path / "other.safetensors")
    with pytest.raises(ValueError, match="the model has no tensor 'extra'"):
        quip_torch.load(model, tmp_path / "other.safetensors")
    assert is_unchanged(model, before)
    assert [type(module) for module in model.modules()] == classes
    assert not operators_in(lambda: model(*arguments()))


@pytest.mark.parametrize(
    "settings",
    [
        {"batch_first": True},
        {"bias": False, "add_zero_attn": True},
        {"kdim": 48, "vdim": 80, "add_bias_kv": True},
    ],
)
def test_attention_takes_every_mask_and_option(settings):
    dense = nn.MultiheadAttention(64, 4, **settings).eval()
    single = [torch.randn(size) for size in ((7, 64), (9, dense.kdim), (9, dense.vdim))]
    batch = [torch.stack([x, -x, x * x], 0 if dense.batch_first else 1) for x in single]
    model = quantized_copy(dense, [tuple(batch)])
    padding, causal = torch.arange(9) >= torch.tensor([[9], [4], [6]]), torch.ones(7, 9).triu(1) > 0
    for inputs, options in [
        (batch, {}),
        (batch, {"key_padding_mask": padding, "attn_mask": causal}),
        (batch, {"attn_mask": 3 * torch.randn(12, 7, 9), "average_attn_weights": False}),
        (batch, {"key_padding_mask": padding, "need_weights": False}),
        (single, {"key_padding_mask": padding[1], "attn_mask": causal, "is_causal": True}),
    ]:
        assert_alike(model(*inputs, **options), dense(*inputs, **options))
    with pytest.raises(ValueError, match="is_causal is a hint about attn_mask"):
        model(*batch, is_causal=True)


@pytest.mark.parametrize("skip", ["*.k_proj", "*.[qkv]_proj", "*.out_proj", "layers.0"])
def test_part_of_a_transformer_may_stay_dense(skip, tmp_path):
    dense, x = encoder().eval(), torch.randn(8, 20, 64)
    padding = torch.arange(20) >= torch.randint(5, 20, (8, 1))
    model = quantized_copy(dense, [x], skip=[skip])
    quip_torch.save(model, tmp_path / "model.safetensors")
    loaded = quip_torch.load(encoder().eval(), tmp_path / "model.safetensors")
    with torch.no_grad():
        outputs = [each(x, src_key_padding_mask=padding) for each in (model, loaded, dense)]
    assert outputs[0].equal(outputs[1])
    assert_alike(outputs[0][~padding], outputs[2][~padding])


def test_an_encoder_may_hand_nested_tensors_to_a_layer_that_was_quantized_alone():
    dense, x = encoder().eval(), torch.randn(8, 20, 64)
    padding = torch.arange(20) >= torch.randint(5, 21, (8, 1))
    model = copy.deepcopy(dense)
    quip_torch.quantize(model.layers[1], x, bits=8)
    with torch.no_grad():
        assert_alike(*(each(x, src_key_padding_mask=padding) for each in (model, dense)))
    jagged = torch.nested.nested_tensor([x[0, :3], x[1]], layout=torch.jagged)
    assert model.layers[1].linear1(jagged).unbind()[1].equal(model.layers[1].linear1(x[1]))


def test_a_whole_transformer_is_quantized_by_default():
    dense = nn.Transformer(64, 4, 1, 1, 96, batch_first=True).eval()
    batch = {"src": torch.randn(8, 20, 64), "tgt": torch.randn(8, 9, 64)}
    batch["tgt_mask"] = dense.generate_square_subsequent_mask(9)
    model = copy.deepcopy(dense)
    assert reasons(quip_torch.quantize(model, batch, bits=8)) == {}
    assert_alike(model(**batch), dense(**batch))


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel_size": 1, "stride": 2, "bias": False},
        {"kernel_size": (3, 2), "stride": (1, 2), "padding": (2, 1), "dilation": (2, 1)},
        {"kernel_size": (4, 3), "padding": "same", "dilation": (1, 2)},
        {"kernel_size": 3, "padding": "valid"},
        {"kernel_size": 3, "padding": (1, 2), "padding_mode": "reflect"},
        {"kernel_size": 2, "padding": "same", "padding_mode": "circular"},
        {"kernel_size": (5,), "stride": 3, "padding": 4, "dilation": 2},
    ],
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_a_convolution_matches_its_dequantized_weight_in_float64(settings):
    is_flat = settings["kernel_size"] == (5,)
    dense = (nn.Conv1d if is_flat else nn.Conv2d)(24, 40, **settings)
    x = torch.randn(6, 24, 90) if is_flat else torch.randn(6, 24, 11, 13)
    assert_alike(quantized_copy(dense, x)(x), dense(x))

    model = quantized_copy(dense, x, bits=2)
    assert model.bias is None if dense.bias is None else model.bias.equal(dense.bias)
    dense.double().weight = nn.Parameter(model.weight.double())
    last = x if is_flat else x.contiguous(memory_format=torch.channels_last)
    for inputs in (x, x[0], last):
        actual, expected = model(inputs), dense(inputs.double())
        assert actual.stride() == expected.stride()
        assert (actual - expected).abs().max() < 0.06 * expected.std()
        leaves = inputs.clone().requires_grad_(), inputs.double().requires_grad_()
        outputs = model(leaves[0]), dense(leaves[1])
        assert actual.equal(outputs[0])
        seed = torch.randn_like(actual)
        own, wanted = torch.autograd.grad(outputs, leaves, (seed, seed.double()))
        assert (own - wanted).abs().max() < 0.06 * wanted[wanted != 0].std()
        # float64 takes torch's operators to make the patches, and the other types the kernel.
        assert (model(inputs.double()) - actual).abs().max() < 1e-3 * expected.std()
        narrow = inputs.bfloat16().requires_grad_()
        assert model(narrow).equal(model(narrow.float()).bfloat16())
        (own,) = torch.autograd.grad(model(narrow), narrow, seed.bfloat16())
        assert (own - wanted).abs().max() < 0.1 * wanted[wanted != 0].std()
    assert model(x[:0]).shape == dense(x[:0].double()).shape
    with pytest.raises(ValueError, match="input must have an optional batch, 24 channels"):
        model(x[:, :5])


@pytest.mark.parametrize("shape", [(6, 24, 11, 13), (2, 24, 4, 5)], ids=["many patches", "few"])
def test_a_convolution_has_one_gradient_compiled_or_not_and_passes_a_second(shape):
    x = torch.randn(shape, requires_grad=True)
    model = quantized_copy(nn.Conv2d(24, 40, 3, stride=2, padding=1), x.detach())
    seed = torch.randn_like(model(x), requires_grad=True)
    (first,) = torch.autograd.grad(model(x), x, seed, create_graph=True)
    (second,) = torch.autograd.grad(first, seed, x.detach())
    expected = nn.functional.conv2d(x.double(), model.weight.double(), stride=2, padding=1)
    assert (second - expected).abs().max() < 1e-4 * expected.std()

    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(run(x), x, seed) for run in (compiled, model)))
    free = [{0: torch.export.Dim("batch")}]
    assert torch.export.export(model, (x,), dynamic_shapes=free).module()(x).equal(model(x))


@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("mode", ["sum", "mean", "max"])
@pytest.mark.parametrize("settings", [{}, {"padding_idx": -97, "include_last_offset": True}])
def test_a_bag_pools_its_dequantized_rows(mode, settings, recipe):
    dense = nn.EmbeddingBag(100, 64, mode=mode, **settings)
    items, offsets = torch.tensor([3, 3, 7, 99, 3, 0, 7]), torch.tensor([0, 2, 2, 7])
    weights = torch.rand(7) if mode == "sum" else None
    model = copy.deepcopy(dense)
    quip_torch.quantize(model, [(items, offsets, weights)], bits=4, layers="all", recipe=recipe)
    assert isinstance(model, quip_torch.QuIPEmbeddingBag)
    assert relative_error(model.weight, dense.weight) < {"default": 0.1, "paper": 0.15}[recipe]
    dense.weight = nn.Parameter(model.matrix.dequantize())
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    for call in ((items, offsets, weights), (items[1:].view(2, 3),), (items.int(), offsets.int())):
        for form in (model, torch.jit.script(model), compiled):
            torch.testing.assert_close(form(*call), dense(*call), atol=1e-5, rtol=0)


@pytest.mark.parametrize("mode", ["sum", "mean"])
def test_large_bags_match_float64_and_refuse_what_torch_refuses(mode):
    dense = nn.EmbeddingBag(5000, 600, mode=mode, padding_idx=0)
    dense.weight.data[1:] += torch.randn(600)
    items = torch.randint(5000, (3000,)).masked_fill_(torch.rand(3000) < 0.1, 0)
    offsets = torch.randint(3000, (40,)).sort().values.index_fill_(0, torch.tensor([0, 1]), 0)
    weights = torch.randn(3000) if mode == "sum" else None
    model = quantized_copy(dense, items.view(30, 100))
    dense.double().weight = nn.Parameter(model.matrix.dequantize().double())
    assert model._sum_codes(items, offsets, weights) is not None
    expected = dense(items, offsets, None if weights is None else weights.double())
    assert (model(items, offsets, weights) - expected).abs().max() < 1e-4 * expected.std()

    with pytest.raises(IndexError, match="indices must be from 0 to 4999, got 5000"):
        model(torch.tensor([[1, 5000]]))
    with pytest.raises(RuntimeError, match=r"offsets\[0\] has to be 0"):
        model(items, offsets + 1)
    with pytest.raises(RuntimeError, match=r"offsets\[-1\] can not be greater"):
        model(items, torch.tensor([0, 3001]))
    if weights is not None:
        model(items, offsets, weights.requires_grad_()).sum().backward()
        rows = dense.weight[items].sum(1).masked_fill(items == 0, 0)
        assert (weights.grad - rows).abs().max() < 1e-4 * rows.std()


def test_a_table_may_have_more_rows_than_a_rotation():
    model, items = nn.Sequential(nn.Embedding(2**20 + 5, 16)), torch.tensor([0, 2**20 + 4])
    dense = model(items)
    quip_torch.quantize(model, [items], bits=8, layers="all")
    assert relative_error(model(items), dense) < 0.02
    x = torch.randn(2, 16)
    assert relative_error(nn.functional.linear(x, model[0].weight)[:, items], x @ dense.T) < 0.05
    with pytest.raises(ValueError, match="rotated must number at most 1048576, got 1048581"):
        torch.ops.quip.quantize_linear(torch.ones(2**20 + 5, 1), None, x[:, :1], recipe="paper")


@pytest.mark.parametrize("shape", [(1, 400, 100), (7, 80, 80)])
def test_large_images_are_calibrated_and_run_in_parts(shape):
    model = nn.Sequential(nn.Conv2d(16, 16, 3), nn.Conv2d(16, 8, 3, padding=1))
    x = torch.randn(shape[0], 16, *shape[1:]) + torch.randn(shape[0], 16, shape[1], 1).cumsum(2)
    dense = model(x)
    quip_torch.quantize(model, [x], bits=4, layers="all")
    mean = nn.functional.unfold(x, 3).mean((0, 2)).view(16, 9).T.flatten()
    assert torch.cosine_similarity(model[0].matrix.centre.float(), mean, 0) > 0.9999
    assert relative_error(model(x), dense) < 0.1
    # The kernel takes no float64, so torch's operators make these patches.
    assert relative_error(model(x.double()), model(x)) < 0.01


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_convolution_names_the_least_size_that_its_kernel_fits(dtype):
    dense = nn.Conv2d(24, 40, (3, 4), padding=(0, 1), dilation=(1, 2))
    model = quantized_copy(dense, torch.randn(6, 24, 11, 13)).to(dtype)
    assert model(torch.ones(24, 3, 5, dtype=dtype)).shape == (40, 1, 1)
    with pytest.raises(ValueError, match=r"at least 5 in dimension 3 .* shape \[2, 24, 3, 4\]"):
        model(torch.ones(2, 24, 3, 4, dtype=dtype))


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (nn.LSTM, {"num_layers": 2, "bidirectional": True, "batch_first": True}),
        (nn.LSTM, {"num_layers": 2, "proj_size": 40, "dropout": 0.5}),
        (nn.GRU, {"num_layers": 2, "bidirectional": True}),
        (nn.GRU, {"bias": False, "batch_first": True}),
    ],
)
@pytest.mark.parametrize("skip", [[], ["hh_l0"]])
@pytest.mark.filterwarnings("ignore:LSTM with projections")
def test_a_recurrent_stack_takes_every_form_of_input(kind, settings, skip):
    dense, x = kind(64, 48, **settings).eval(), torch.randn(12, 12, 64)
    lengths = torch.randint(1, 13, (12,))
    packed = pack_padded_sequence(x, lengths, dense.batch_first, enforce_sorted=False)
    model = quantized_copy(dense, [(x,), (packed,)], skip=skip)
    assert isinstance(model.hh_l0, nn.Linear if skip else QuIPMatrix)
    assert model.weight_hh_l0.shape == dense.weight_hh_l0.shape
    model.flatten_parameters()
    for inputs in (x, x[0], packed):
        _, state = dense(inputs)
        for hidden in (None, state):
            assert_alike(model(inputs, hidden), dense(inputs, hidden))
    with pytest.raises(ValueError, match="a hidden state must have shape"):
        model(x[:5, :5], state)


def test_rows_that_calibration_never_saw_are_as_good_as_the_others():
    dense = nn.Embedding(5000, 64, padding_idx=0)
    model = quantized_copy(dense, torch.randint(50, (8, 40)), bits=2)
    seen, unseen = torch.arange(1, 50), torch.arange(50, 5000)
    errors = [relative_error(model(rows), dense(rows)) for rows in (seen, unseen)]
    assert errors[1] < 1.1 * errors[0] < 0.1
    assert not model(torch.tensor([0])).any()


def test_the_default_leaves_the_other_kinds_dense_and_names_the_option():
    model = nn.Sequential(
        nn.Embedding(1000, 64), First(nn.GRU(64, 64)), nn.Conv1d(20, 20, 3), nn.Linear(62, 64)
    )
    report = quip_torch.quantize(model, [ids()])
    unasked = ["0", "1.inner.ih_l0", "1.inner.hh_l0", "2"]
    assert reasons(report) == dict.fromkeys(unasked, "only layers='all' quantizes it")
    assert "Most bytes stay dense: 99%. The option layers='all' would also" in report.notes[0]
    with pytest.raises(ValueError, match="layers must be 'linear' or 'all', got 'conv'"):
        quip_torch.quantize(model, [ids()], layers="conv")
    with pytest.raises(ValueError, match=r"got none\n  weight: only layers='all' quantizes it"):
        quip_torch.quantize(nn.Embedding(100, 64), [ids()])


def test_what_layers_all_leaves_dense():
    model = nn.Sequential(
        nn.Embedding(100, 64, max_norm=1.0),
        nn.Conv1d(20, 20, 3, groups=20),
        nn.Linear(62, 64),
        nn.Linear(64, 1),
    )
    assert reasons(quip_torch.quantize(model, [ids()], layers="all")) == {
        "0": "it renormalises its weight",
        "1": "it is a grouped or depthwise convolution",
        "3": "quantizing would make it larger",
    }
    assert quip_torch.quantize(nn.Linear(64, 1), torch.randn(100, 64)).quantized.layers == 1


def test_a_subclass_keeps_its_class_and_its_weight_is_fixed():
    model = quantized_case("linear subclass")[0][0]
    assert isinstance(model, Cast) and type(model).__name__ == "Cast"
    assert isinstance(model, QuIPLinear) and model.weight.clone().equal(model.dequantize())
    with pytest.raises(RuntimeError, match="weight and bias are fixed, got mul_"):
        model.weight.mul_(2)


def test_a_borrower_cannot_be_saved_without_its_head(tmp_path):
    model = quantized_copy(Tied(), [ids()])
    with pytest.raises(ValueError, match="the model must hold the head that '' is tied to"):
        quip_torch.save(model.embedding, tmp_path / "part.safetensors")
