"""Everything that lists the options agrees with the library's table."""

import ast
import re

import pytest
import torch

RELEASED_ARGUMENTS = (
    'int bits=2, str recipe="default", int seed=0, *, str? rounding=None, int? greedy_passes=None, '
    "float? clamp_slack=None, str? processing=None, float? damping=None, float? range=None, "
    "bool? min_max=None, bool? rescale=None, bool? rotate=None, bool? rotate_outputs=None, "
    "int? factors=None, bool? balance=None, bool? centre=None, bool? permute=None"
)


@pytest.fixture
def names(library):
    with pytest.raises((TypeError, RuntimeError), match="an option must be one of") as refusal:
        torch.ops.quip._check_options('{"unknown": 1}')
    return re.search(r"one of (.*), got", str(refusal.value))[1].split(", ")


def test_the_public_header_has_a_field_for_each_option(names, root):
    header = (root / "include/quip/options.h").read_text()
    fields = re.findall(r"TORCH_ARG\(.*, (\w+)\)", header)
    assert sorted(fields) == sorted([*names, "progress", "loss", "collective"])


def test_python_has_a_type_for_each_option(names, root):
    # Parsed, because the package does not import under every torch that the library supports.
    source = ast.parse((root / "python/quip_torch/base/options.py").read_text())
    (options,) = (node for node in source.body if getattr(node, "name", "") == "Options")
    fields = [line.target.id for line in options.body if isinstance(line, ast.AnnAssign)]
    assert sorted(fields) == sorted(names)


def test_the_docs_have_a_row_for_each_option(names, root):
    table = (root / "docs/options.md").read_text().split("## The table")[1].split("\n## ")[0]
    assert sorted(re.findall(r"^\| `(\w+)` \|", table, re.M)) == sorted(names)


def test_the_command_has_a_flag_for_each_option(names, quip):
    usage = quip("quantize", "--help").stdout
    assert {name.replace("_", "-") for name in names} <= set(re.findall(r"--([\w-]+)", usage))
    assert re.search(r"-b,\s*--bits", usage)


@pytest.mark.parametrize("name", ["quantize_linear", "diagnose"])
def test_released_arguments_keep_their_positions(library, name):
    assert f"Tensor inputs, {RELEASED_ARGUMENTS}" in str(torch._C._get_schema(f"quip::{name}", ""))
