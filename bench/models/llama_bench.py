"""Any build of llama-bench, such as ik_llama.cpp's."""

import json
import subprocess
from pathlib import Path


def run(
    command: list[str], model: Path, threads: int, prompt: list[int], count: int, texts: int
) -> tuple[float, float]:
    """The seconds for the prompt, or else for `count` tokens from an empty text."""
    assert texts == 1
    options = {"-m": model, "-t": threads, "-p": 0 if count else len(prompt), "-n": count}
    words = [str(word) for option in options.items() for word in option]
    done = subprocess.run(
        [*command, *words, "-r", "2", "-o", "json"], capture_output=True, text=True
    )
    if done.returncode != 0:
        raise ValueError(f"{command[0]} must run {model}, got: {done.stderr[-500:]}")
    # The first repetition may still be mapping the file.
    seconds = min(json.loads(done.stdout[done.stdout.index("[") :])[0]["samples_ns"]) / 1e9
    return (0, seconds) if count else (seconds, 0)
