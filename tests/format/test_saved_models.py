"""Files that earlier releases wrote. They are never changed: a new format version adds its own."""

import zipfile
from pathlib import Path

import pytest
import torch

FILES = sorted(Path(__file__).parent.glob("v*-torchscript.pt"))


def test_there_is_a_file_of_the_current_version(library):
    _, header = torch.ops.quip.quantize_linear(torch.eye(2), None, torch.eye(2))
    assert f"v{header[0]}-torchscript.pt" in [path.name for path in FILES]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_saved_model_gives_its_recorded_output(library, path):
    model = torch.jit.load(str(path))
    # Kernels differ in the last bit of a float, which can move an activation by one int8 step.
    error = (model(model.example) - model.recorded).abs().max()
    assert error < 0.01 * model.recorded.abs().max()


def test_an_unknown_version_is_refused(library, quip, tmp_path):
    with zipfile.ZipFile(FILES[0]) as old, zipfile.ZipFile(tmp_path / "new.pt", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            is_code = name.endswith(".py")
            new.writestr(name, content.replace(b"[1, 0, ", b"[99, 0, ") if is_code else content)
    refusal = "reads format versions 1 to 4, but the layer has version 99"
    quip("inspect", "new.pt", error=refusal)
    model = torch.jit.load(str(tmp_path / "new.pt"))
    with pytest.raises(RuntimeError, match=refusal):
        model(model.example)
