"""Runs clang-tidy on a build's translation units, or on those that hold the named files."""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def read_commands(build: Path) -> list[dict[str, str]]:
    """Our own C++, less GCC's precompiled header, which clang cannot read.

    The CUDA sources are checked as the host shim includes them.
    """
    return [
        {
            **entry,
            "command": re.sub(r' -include ("[^"]*|\S*)cmake_pch\.hxx"?', "", entry["command"]),
        }
        for entry in json.loads((build / "compile_commands.json").read_text())
        if not re.search(r"\.cu$|/_deps/|/third-party/|cmake_pch", entry["file"])
    ]


def sources_of(unit: Path) -> list[Path]:
    if unit.parent.name != "Unity":
        return [unit]
    return [Path(name) for name in re.findall(r'#include "(.*)"', unit.read_text())]


def unit_holding(file: Path, units: list[Path]) -> Path | None:
    """The first unit that compiles the file, or else that has a source which includes it."""
    for unit in units:
        if file in sources_of(unit):
            return unit
    for unit in units:
        text = "".join(source.read_text() for source in sources_of(unit))
        if any(
            str(file).endswith(f"/{name}") for name in re.findall(r'#include ["<](.*)[">]', text)
        ):
            return unit
    print(f"clang-tidy skips {file}: no source of this build names it", file=sys.stderr)
    return None


def is_clean(unit: Path, database: str) -> bool:
    # clang-tidy comes without OpenMP's header.
    options = ["--quiet", f"--config-file={ROOT / '.clang-tidy'}", "--extra-arg=-fno-openmp"]
    return subprocess.run(["clang-tidy", *options, "-p", database, unit]).returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("files", type=Path, nargs="*")
    arguments = parser.parse_args()

    commands = read_commands(arguments.build)
    # The slowest come first, so that all cores finish together.
    commands.sort(key=lambda entry: "torch" not in entry["command"])
    units = list(dict.fromkeys(Path(entry["file"]) for entry in commands))
    if arguments.files:
        wanted = {unit_holding(file.resolve(), units) for file in arguments.files}
        units = [unit for unit in units if unit in wanted]

    with tempfile.TemporaryDirectory() as database, ThreadPoolExecutor(os.cpu_count()) as pool:
        Path(database, "compile_commands.json").write_text(json.dumps(commands))
        results = list(pool.map(lambda unit: is_clean(unit, database), units))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
