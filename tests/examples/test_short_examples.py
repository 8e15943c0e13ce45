import re
import subprocess
import sys


def errors_in(*command):
    output = subprocess.check_output(command, text=True)
    return [float(value) for value in re.findall(r"relative error:? ([\d.]+)", output)]


def test_swap_linear(build, tmp_path):
    (error,) = errors_in(build / "swap_linear", tmp_path / "net.safetensors")
    assert 0 < error < 0.15


def test_swap_transformer(build, tmp_path):
    (error,) = errors_in(build / "swap_transformer", tmp_path / "tagger.safetensors")
    assert 0 < error < 0.15
    assert (tmp_path / "tagger.safetensors").stat().st_size < 1_000_000  # Dense, it takes 6.3 MB.


def test_operators(root, library):
    errors = errors_in(sys.executable, root / "examples/operators/operators.py", library)
    assert len(errors) == 2
    assert all(0 < error < 0.15 for error in errors)
