"""Includes and imports point one way: a folder uses only itself and the folders before it."""

import ast
import re
from pathlib import PurePosixPath

ORDER = [
    *("base", "kernels", "options", "rounding", "format", "ops", "nn", "generation"),
    *("model/sites", "model/survey", "model/job", "model/calibration", "model/tuning", "model"),
    *("frontends", "cli"),
]


def place_of(path):
    """The place in ORDER of the innermost listed folder that holds `path`."""
    listed = [str(folder) for folder in PurePosixPath(path).parents if str(folder) in ORDER]
    assert listed, f"{path} must lie in one of the folders {ORDER}"
    return ORDER.index(listed[0])


def backward_includes(path, text):
    included = re.findall(r'^\s*#\s*include "(.+/.+)"', text, re.M)
    return [f"{path} includes {other}" for other in included if place_of(other) > place_of(path)]


def sources(folder):
    return [path for path in folder.rglob("*") if path.suffix in (".h", ".cpp", ".cu", ".cuh")]


def test_the_check_sees_an_include_against_the_order():
    text = '#include "model/sites/model.h"\n#include "model/pipeline.h"\n'
    assert backward_includes("model/job/a.h", text) == ["model/job/a.h includes model/pipeline.h"]


def test_includes_point_one_way(root):
    files = {path.relative_to(root / "csrc"): path for path in sources(root / "csrc")}
    files |= {path.relative_to(root): path for path in sources(root / "ops")}
    assert {place_of(name) for name in files} == set(range(len(ORDER)))
    found = [backward_includes(name, path.read_text()) for name, path in files.items()]
    assert sum(found, []) == []


def test_public_headers_include_nothing_private(root):
    private = [path.name for path in sources(root / "include") if '#include "' in path.read_text()]
    assert private == []


ROOMS = [
    *("library", "base", "modules", "checkpoint", "calibration"),
    *("language", "generation", "integrations", "cli"),
]


def backward_imports(room, text):
    names = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    own = [name for name in names if name.startswith("quip_torch.")]
    return [name for name in own if name.split(".")[1] not in ROOMS[: ROOMS.index(room) + 1]]


def test_the_check_sees_an_import_against_the_order():
    text = "import quip_torch.base.undo\ndef f():\n from quip_torch import cli, library, load"
    assert backward_imports("modules", text) == ["quip_torch.cli", "quip_torch.load"]


def test_python_imports_point_one_way(root):
    package = root / "python/quip_torch"
    loose = {path.stem for path in package.glob("*.py")}
    assert loose == {"__init__", "__main__", "library", "moved"}
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(ROOMS[1:])
    found = {
        str(path.relative_to(package)): backward_imports(room, path.read_text())
        for room in ROOMS
        for path in (package / room).rglob("*.py")
    }
    assert {path: names for path, names in found.items() if names} == {}


def test_few_private_names_of_other_libraries_are_replaced(root):
    """Each is tested where its library is, and pyproject.toml bounds that library's version."""
    source = "".join(path.read_text() for path in (root / "python").rglob("*.py"))
    wrapped = re.findall(r'@around\(\w+, "(_\w+)"', source)
    assigned = re.findall(r'vars\(model_manager\)\["(\w+)"\] =', source)
    assert sorted(wrapped + assigned) == [
        "GenerateRunner",
        "_load_as_safetensor",
        "_save_pretrained",
    ]
