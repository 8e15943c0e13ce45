"""torch.compile, torch.export, AOTInductor, and the operators' registrations that they rely on."""

import os
import re
import subprocess
import sys

import pytest
import quip_torch
import torch
from nets import Language, mlp, rows, tokens
from tiny_transformers import batch_for, tiny_model

quip = torch.ops.quip
BATCH_SIZES = (2, 3, 9)


@pytest.fixture
def model():
    model = Language().eval()
    quip_torch.quantize(model, tokens())
    return model


def sample_arguments():
    """For each public operator."""
    weight, bias, inputs = torch.randn(24, 40), torch.randn(24), torch.randn(100, 40)
    state, header = quip.quantize_linear(weight, bias, inputs)
    codes = torch.randint(4, (24, 40), dtype=torch.uint8)
    factors = [torch.randn(3, 3, requires_grad=True), torch.randn(4, 4)]
    tokens = [torch.randn(2, 5, 8, requires_grad=True) for _ in range(3)]
    gates = [quip.quantize_linear(torch.randn(24, n), None, inputs[:, :n]) for n in (40, 8)]
    matrices = [first + second for first, second in zip(*gates, strict=True)]
    sequence, hidden = torch.randn(2, 3, 40), [torch.randn(1, 3, 8)]
    images, window = torch.randn(2, 10, 4, 5, requires_grad=True), ([2, 2], [1], [1], [1])
    layers = [*state, *state], 2 * header
    experts = torch.tensor([[1, 0], [1, -1], [0, 0]])
    return {
        "attention": (*tokens, 2, None, torch.randn(5, 5), None, None, True, 0.0, True),
        "convolution": (images, state, header, *window),
        "recurrent": (sequence, None, hidden, *matrices, 1, 0.0, False, False, False),
        "linear": (torch.randn(2, 3, 40, requires_grad=True), state, header),
        "gather_linear": (torch.randn(3, 40, requires_grad=True), experts, *quip.stack(*layers)),
        "stack": layers,
        "dequantize": (state, header),
        "embedding": (torch.tensor([[1, 2, 5]]), state, header),
        "ldlq": (weight, inputs.T @ inputs, 2),
        "round_to_grid": (weight, inputs.T @ inputs, 2, "stochastic"),
        "kronecker": (torch.randn(5, 12, requires_grad=True), factors, torch.randperm(12)),
        "pack": (codes, 2),
        "unpack": (quip.pack(codes, 2), 24, 40),
        "quantize_linear": (weight, bias, inputs),
        "diagnose": (weight, inputs),
        "kernel": (),
    }


# They return a header, a dict and a string, which a traced graph cannot hold.
EAGER_ONLY = ("quantize_linear", "stack", "diagnose", "kernel")
PUBLIC = sorted(
    name.removeprefix("quip::")
    for name in torch._C._dispatch_get_all_op_names()
    if re.match("quip::[^_]", name)
)


@pytest.mark.parametrize("name", PUBLIC)
def test_opcheck(name):
    checks = ["test_schema", "test_autograd_registration"]
    if name not in EAGER_ONLY:
        checks += ["test_faketensor", "test_aot_dispatch_dynamic"]
    operator = getattr(quip, name).default
    results = torch.library.opcheck(operator, sample_arguments()[name], test_utils=checks)
    assert results == dict.fromkeys(checks, "SUCCESS")


def test_one_compiled_graph_serves_every_batch_size(model):
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    compiled(torch.randint(100, (4, 7)))
    with torch.compiler.set_stance("fail_on_recompile"):
        for size in BATCH_SIZES:
            ids = torch.randint(100, (size, 7))
            assert compiled(ids).equal(model(ids))


def test_inductor_compiles_the_forward_and_the_backward():
    # Linear layers alone leave Inductor no C++ to compile, which would take half a minute.
    model = mlp()[::3]
    quip_torch.quantize(model, rows())
    inputs, gradient = torch.randn(5, 32, requires_grad=True), torch.randn(5, 32)
    actual, expected = torch.compile(model, fullgraph=True)(inputs), model(inputs)
    assert actual.equal(expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(output, inputs, gradient) for output in (actual, expected))
    )


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_serves_every_batch_size(model, strict, tmp_path):
    shapes = [{0: torch.export.Dim("batch")}]
    example = (torch.randint(100, (4, 7)),)
    program = torch.export.export(model, example, dynamic_shapes=shapes, strict=strict)
    # The tied embedding reads the head's buffers, and brings no copy of them.
    assert not any(constant.numel() > 32 for constant in program.constants.values())
    torch.export.save(program, tmp_path / "model.pt2")
    loaded = torch.export.load(tmp_path / "model.pt2").module()
    for size in BATCH_SIZES:
        ids = torch.randint(100, (size, 7))
        assert loaded(ids).equal(model(ids))


def test_a_model_that_asks_for_its_weights_type_compiles_without_dequantizing():
    model = tiny_model("t5")
    batch = batch_for(model) | {"use_cache": False}
    quip_torch.quantize(model, batch)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    with torch.no_grad():
        assert compiled(**batch).logits.equal(model(**batch).logits)
        with torch.profiler.profile() as profile:
            compiled(**batch)
    called = {event.name for event in profile.events()}
    assert "quip::linear" in called and "quip::dequantize" not in called


@pytest.mark.skipif("QUIP_TEST_AOTI" not in os.environ, reason="slow; set QUIP_TEST_AOTI=1")
def test_a_cpp_host_runs_an_aotinductor_package(root, build, tmp_path):
    def run(*words):
        return subprocess.check_output(words, cwd=tmp_path, text=True)

    def norms(output):
        return [float(value) for value in re.findall(r"norm ([\d.]+)", output)]

    expected = norms(run(sys.executable, root / "examples/aoti/export.py", "model.pt2"))
    run("cmake", root / "examples/aoti", "-B", "host", f"-DCMAKE_PREFIX_PATH={build}")
    run("cmake", "--build", "host")
    assert len(expected) == len(BATCH_SIZES)
    assert norms(run(tmp_path / "host/aoti_host", "model.pt2")) == pytest.approx(expected, rel=1e-3)
