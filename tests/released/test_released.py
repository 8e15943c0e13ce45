"""Programs written against release 1dbaa03 keep working. Its saved files are in tests/format."""

import hashlib
import json
import runpy
import sys
from pathlib import Path

import interface
import pytest
import torch

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())


def accepts_every_call(today, released):
    """Old arguments keep their places, names and defaults, and new ones are optional."""

    def parts(signature):
        words = signature.split(", ") if signature else []
        star = words.index("*") if "*" in words else len(words)
        return words[:star], set(words[star + 1 :])

    (positional, keywords), (old_positional, old_keywords) = parts(today), parts(released)
    others = keywords | set(positional[len(old_positional) :])
    return (
        positional[: len(old_positional)] == old_positional
        and old_keywords <= others
        and all("=" in word or word.startswith("*") for word in others - old_keywords)
    )


@pytest.mark.parametrize(
    ("today", "accepted"),
    [
        ("x, bits=2, *, seed=0, codebook=None", True),
        ("x, bits=2, head=4, *, seed=0", True),
        ("x, head=4, bits=2, *, seed=0", False),
        ("x, bits=3, *, seed=0", False),
        ("x, bits=2, *, seed=0, codebook", False),
        ("x, bits=2", False),
    ],
)
def test_the_rule_for_signatures(today, accepted):
    assert accepts_every_call(today, "x, bits=2, *, seed=0") == accepted


@pytest.mark.parametrize(
    ("kind", "describe"), [("operators", interface.operators), ("python", interface.python_names)]
)
def test_every_call_is_still_accepted(kind, describe):
    today = describe()
    broken = {
        name: (released, today.get(name))
        for name, released in RELEASED[kind].items()
        if name not in today or not accepts_every_call(today[name], released)
    }
    assert not broken


def test_every_flag_remains(build):
    today = interface.flags(build)
    for command, flags in RELEASED["flags"].items():
        assert set(flags.split()) <= set(today[command].split()), command


def test_the_examples_that_other_tests_run_are_the_released_ones(root):
    """Before changing one, copy it to this folder, run the copy too, and list the copy instead."""
    for line in (HERE / "examples.sha256").read_text().splitlines():
        checksum, name = line.split()
        assert hashlib.sha256((root / name).read_bytes()).hexdigest() == checksum, name


def test_the_aoti_example_exports(root, tmp_path, monkeypatch, capsys):
    """Compiling the package is slow, so test_compile.py does that only when it is asked to."""
    programs = []
    monkeypatch.setattr(
        "torch._inductor.aoti_compile_and_package", lambda program, **_: programs.append(program)
    )
    monkeypatch.setattr(sys, "argv", ["export.py", str(tmp_path / "model.pt2")])
    runpy.run_path(str(root / "examples/aoti/export.py"), run_name="__main__")
    output = programs[0].module()(torch.linspace(-1, 1, 9 * 256).view(9, 256))
    assert f"batch 9: norm {output.norm():.4f}" in capsys.readouterr().out
