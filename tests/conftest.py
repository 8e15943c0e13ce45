"""The programs under test, found in the folder QUIP_BUILD."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def build():
    return Path(os.environ.get("QUIP_BUILD", ROOT / "build")).resolve()


@pytest.fixture(scope="session")
def cache(build):
    """The build's CMake variables."""
    return dict(re.findall(r"^(\w+):\w+=(.*)$", (build / "CMakeCache.txt").read_text(), re.M))


@pytest.fixture(scope="session")
def library(build):
    torch.ops.load_library(str(build / "libquip.so"))
    return build / "libquip.so"


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture
def quip(build, tmp_path):
    """Runs the command in a temporary folder. It must succeed, or fail with the text `error`."""

    def run(*words, error=None, **options):
        command = [build / "quip", *map(str, words)]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        if error is None:
            assert result.returncode == 0, result.stderr
        else:
            assert result.returncode > 0
            assert error in result.stderr
        return result

    return run


@pytest.fixture
def quantize(quip, library, tmp_path):
    """Gives a TorchScript module to the command. Returns the result and the report's rows."""

    def run(module, batches, *words, error=None):
        module.save(str(tmp_path / "dense.pt"))
        torch.save(batches, tmp_path / "batches.pt")
        files = ["dense.pt", "-c", "batches.pt", "-o", "out.pt", "--report", "report.json"]
        quip("quantize", *files, "--overwrite", *words, error=error)
        if error is not None:
            return None
        rows = json.loads((tmp_path / "report.json").read_text())["layers"]
        return torch.jit.load(str(tmp_path / "out.pt")), {row["name"]: row for row in rows}

    return run
