"""The cache of packages, and a step that is exported for C++."""

import random
import shutil
import subprocess
from unittest import mock

import pytest
import quip_torch
import torch
from families import FAMILIES, eager_model, prompt_of
from quip_torch.generation import package
from quip_torch.library import ops
from safetensors.torch import load_file, save_file

pytestmark = pytest.mark.filterwarnings("error:quip. .*eager mode")


@pytest.fixture
def exported(tmp_path):
    quip_torch.export_step(eager_model(), tmp_path / "step")
    return tmp_path / "step"


@pytest.fixture
def compiler(exported, packages, monkeypatch):
    """Makes the exported folder the cache. The compiler can only copy what it made before."""
    monkeypatch.setenv("QUIP_CACHE", str(exported))
    copying = mock.Mock(side_effect=lambda _, path: shutil.copy(packages / path.name, path))
    monkeypatch.setattr(package, "_compile", copying)
    return copying


def run_example(build, folder, *tokens):
    words = [build / "generate", folder, "20", *map(str, tokens)]
    return subprocess.run(words, capture_output=True, text=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_program_in_cpp_gives_the_same_tokens(family, build, tmp_path):
    model, prompt = quip_torch.compile_generation(eager_model(family)), prompt_of(6)
    quip_torch.export_step(model, tmp_path)
    done = run_example(build, tmp_path, *prompt[0].tolist())
    expected = model.generate(prompt, max_new_tokens=20)[0, 6:].tolist()
    assert list(map(int, done.stdout.split())) == expected, done.stderr


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("machine", torch.tensor(list(b"another")).byte(), "got one for another; export it again"),
        ("segments.1.inputs", torch.tensor([999]), "segments.1.inputs must be from 0 to"),
        ("segments.0.package", torch.tensor(list(b"lost")).byte(), "cannot load the package"),
    ],
)
def test_a_foreign_or_damaged_step_is_refused(exported, build, name, value, message):
    file = exported / "step.safetensors"
    save_file({key: part.clone() for key, part in load_file(file).items()} | {name: value}, file)
    done = run_example(build, exported, 1)
    assert done.returncode == 1
    assert message in done.stderr


def test_equal_blocks_share_a_package_and_a_second_model_finds_it(exported, compiler):
    assert len(list(exported.glob("*.pt2"))) == 3
    quip_torch.compile_generation(eager_model())
    compiler.assert_not_called()


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_text("x")])
def test_a_lost_or_damaged_package_is_compiled_again(exported, compiler, damage):
    damage(victim := next(exported.glob("*.pt2")))
    quip_torch.compile_generation(eager_model())
    assert victim.name in [call.args[1].name for call in compiler.call_args_list]


def test_any_flipped_bit_in_a_package_is_refused(exported):
    victim, choose = next(exported.glob("*.pt2")), random.Random(0)
    whole = victim.read_bytes()
    for place in [0, len(whole) - 9, len(whole) - 1, *choose.sample(range(len(whole)), 100)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << choose.randrange(8)
        victim.write_bytes(damaged)
        with pytest.raises(ValueError, match="does not match its checksum, so it is damaged"):
            ops._load_package(str(victim))


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_cache_that_others_can_write_to_is_not_used(exported, compiler, mode):
    exported.chmod(mode)
    with pytest.warns(match="is not kept, since .* can be written by other users"):
        quip_torch.compile_generation(eager_model())
    assert compiler.call_count == 3


def test_nothing_lies_in_the_cache_while_a_package_is_compiled(exported, compiler):
    next(exported.glob("*.pt2")).unlink()
    before, copy = set(exported.iterdir()), compiler.side_effect
    during = []
    compiler.side_effect = lambda *given: (during.append(set(exported.iterdir())), copy(*given))
    quip_torch.compile_generation(eager_model())
    assert during == [before]


@pytest.mark.parametrize("change", ["setting", "code", "machine", "torch"])
def test_no_package_is_stale(compiler, monkeypatch, change):
    model = eager_model()
    if change == "setting":
        model.model.norm.variance_epsilon = 0.5
    elif change == "code":
        model.model.layers[1].mlp.act_fn = torch.nn.Tanh().eval()
    elif change == "machine":
        monkeypatch.setattr(ops, "_machine", lambda: "another")
    else:
        monkeypatch.setattr(torch.version, "git_version", "another")
    with pytest.warns(match="eager mode, because it could not be compiled"):
        quip_torch.compile_generation(model)
    compiler.assert_called_once()


def test_cached_only_never_compiles_or_warns(exported, compiler):
    next(exported.glob("*.pt2")).unlink()
    model = quip_torch.compile_generation(eager_model(), cached_only=True)
    assert model.generate(prompt_of(3), max_new_tokens=2).shape == (1, 5)
    compiler.assert_not_called()


def test_a_cache_that_cannot_be_written_costs_only_time(exported, compiler, monkeypatch):
    monkeypatch.setenv("QUIP_CACHE", str(exported / "step.safetensors" / "below a file"))
    with pytest.warns(match="the compiled step is not kept, since .* cannot be written"):
        model = quip_torch.compile_generation(eager_model())
    assert model.generate(prompt_of(3), max_new_tokens=2).shape == (1, 5)
