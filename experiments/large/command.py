"""Runs `quip-torch quantize` in a process of its own, and measures that."""

import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int  # Resident, without file cache.

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, {self.peak_bytes / 1e6:.0f} MB"


def _resident_bytes(process: int) -> int:
    status = Path(f"/proc/{process}/status").read_text()
    return 1024 * sum(map(int, re.findall(r"^Rss(?:Anon|Shmem):\s+(\d+)", status, re.MULTILINE)))


def quantize(model: Path, *flags: str) -> Cost:
    """Linux keeps no peak of the memory that is not file cache, so it is polled."""
    words = [sys.executable, "-m", "quip_torch", "quantize", str(model), "-o", f"{model}-2bit"]
    start, peak = time.perf_counter(), 0
    with subprocess.Popen([*words, *flags], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, _resident_bytes(process.pid))
            time.sleep(0.02)
    if process.returncode != 0:
        raise ChildProcessError(f"quantizing {model} ended with status {process.returncode}")
    return Cost(time.perf_counter() - start, peak)
