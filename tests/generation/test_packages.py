"""The cache of packages, and a step that is exported for C++."""

import json
import platform
import random
import shutil
import subprocess
from pathlib import Path
from unittest import mock

import pytest
import quip_torch
import tokenizers
import torch
import transformers
from families import FAMILIES, VOCABULARY, eager_model, letters, prompt_of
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


def test_a_program_in_cpp_takes_text_and_stops_at_an_end_token(build, tmp_path):
    if not (build / "complete").exists():
        pytest.skip("this build has no TOKENIZERS")
    backend = tokenizers.ByteLevelBPETokenizer()
    backend.train_from_iterator([Path(__file__).read_text()], VOCABULARY, special_tokens=["<end>"])
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<end>")
    model, text = quip_torch.compile_generation(eager_model()), "The 2 modèls  import"
    prompt = torch.tensor([tokenizer.encode(text)])
    written = model.generate(prompt, max_new_tokens=12)[0, prompt.shape[1] :].tolist()
    model.generation_config.eos_token_id = [written[-1]]
    quip_torch.export_step(model, tmp_path, tokenizer)
    done = subprocess.run([build / "complete", tmp_path, "20", text], capture_output=True)
    expected = tokenizer.decode(written[: written.index(written[-1])])
    assert expected and done.stdout.decode(errors="replace") == f"{expected}\n", done.stderr


def test_a_step_takes_the_tokenizer_of_the_models_folder(tmp_path):
    eager_model().save_pretrained(tmp_path)
    letters().save_pretrained(tmp_path)
    model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    quip_torch.export_step(model, tmp_path / "step")
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "step").encode("a<turn>") == (
        letters().encode("a<turn>")
    )


@pytest.mark.skipif(platform.machine() != "x86_64", reason="elsewhere it needs every feature")
def test_a_step_needs_only_the_vector_instructions(exported):
    plan = json.loads(bytes(load_file(exported / "step.safetensors")["plan"]))
    assert all(name.startswith(("avx", "fma", "f16c")) for name in plan["features"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda plan: plan.update(versions="another"), "got one for another; export it again"),
        (lambda plan: plan["features"].append("avx9"), "got one that needs avx9; export it again"),
        (lambda plan: plan["segments"][1].update(inputs=[999]), "inputs must be from 0 to"),
        (lambda plan: plan["segments"][0].update(inputs=[2]), "only slots that are filled, got 2"),
        (lambda plan: plan["segments"][0].update(package="lost"), "cannot load the package"),
        (lambda plan: plan.pop("caches"), "plan must be as export_step writes it, got: "),
    ],
)
def test_a_foreign_or_damaged_step_is_refused(exported, build, change, message):
    file = exported / "step.safetensors"
    tensors = {key: part.clone() for key, part in load_file(file).items()}
    change(plan := json.loads(bytes(tensors["plan"])))
    save_file(tensors | {"plan": torch.tensor(list(json.dumps(plan).encode())).byte()}, file)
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
        monkeypatch.setattr(ops, "_cpu_features", lambda: ["another"])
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
