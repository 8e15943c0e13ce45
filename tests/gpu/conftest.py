"""Whole models on the CUDA kernels. Without a GPU, the CPU and the shim stand in."""

import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import quip_torch  # noqa: F401  It defines the operators that the shim takes over.
import torch
from quip_torch.generation import graph

sys.path.append(str(Path(__file__).parents[1] / "generation"))

HAS_GPU = torch.cuda.is_available()


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(
        f"These ran on {torch.cuda.get_device_name()}."
        if HAS_GPU
        else "torch sees no GPU, so these ran on the CPU, with no CUDA graph."
    )


@pytest.fixture
def device():
    return torch.device("cuda:0" if HAS_GPU else "cpu")


@pytest.fixture
def count_launches(build):
    """Gives a call's result, and how many of quip's CUDA kernels it launched."""

    def on_gpu(call):
        activities = [torch.profiler.ProfilerActivity.CUDA]
        with torch.profiler.profile(activities=activities) as profile:
            result = call()
            torch.cuda.synchronize()
        return result, sum("quip::kernels::cuda" in event.name for event in profile.events())

    def on_shim(call):
        torch.ops.load_library(str(build / "libquip_shim_operators.so"))
        before = torch.ops.shim.launches()
        torch.ops.shim.turn(True)
        try:
            return call(), torch.ops.shim.launches() - before
        finally:
            torch.ops.shim.turn(False)

    return on_gpu if HAS_GPU else on_shim


@pytest.fixture
def never_waiting():
    """A context that fails if the host waits for the device, or would if there were one."""

    @contextmanager
    def on_gpu():
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")

    @contextmanager
    def on_cpu():
        with torch.profiler.profile() as profile:
            yield
        waits = {"aten::item", "aten::nonzero", "aten::equal"}
        if found := waits & {event.name for event in profile.events()}:
            raise RuntimeError(f"called a synchronizing operation: {found}")

    return on_gpu if HAS_GPU else on_cpu


@pytest.fixture
def graphs(monkeypatch):
    """Without a GPU, the compiled step runs again where its graph would be replayed."""
    if HAS_GPU:
        return
    if not shutil.which("g++"):
        pytest.skip("there is no GPU, and no g++ to compile for the CPU")

    def capture(run, _device):
        result = run()

        def replay():
            with torch.inference_mode(False), torch.no_grad():
                result.copy_(run())

        return replay, result

    monkeypatch.setattr(graph, "serves", lambda _: True)
    monkeypatch.setattr(graph, "capture", capture)
