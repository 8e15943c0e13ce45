"""Where quip_torch's compiled files are, whether they suit a torch, and the `quip` launcher.

This stands outside the package so that the launcher need not import torch, which takes seconds.
"""

import json
import os
import re
import shlex
import signal
import sys
from importlib import metadata, util
from pathlib import Path
from typing import NamedTuple


class Files(NamedTuple):
    library: Path
    command: Path
    cmake_prefix: Path


def _folders_of(package: str) -> list[Path]:
    spec = util.find_spec(package)
    if spec is None or not spec.submodule_search_locations:
        raise ImportError(f"quip needs the package {package}, which is not installed")
    return [Path(folder) for folder in spec.submodule_search_locations]


def _checkout() -> Path | None:
    root = Path(__file__).resolve().parents[1]
    return root if (root / "cmake/quipConfig.cmake.in").exists() else None


def find_files() -> Files:
    """Those inside the package, or in a checkout those that `make` builds."""
    folders = _folders_of("quip_torch")  # An editable install has two.
    installed = [folder for folder in folders if (folder / "lib/libquip.so").exists()]
    if not installed and (root := _checkout()):
        return Files(root / "build/libquip.so", root / "build/quip", root / "build")
    prefix = (installed or folders)[0]
    return Files(prefix / "lib/libquip.so", prefix / "bin/quip", prefix)


def _source() -> str:
    """What pip installed the package from, if that can be built again."""
    try:
        origin = json.loads(
            metadata.distribution("quip-torch").read_text("direct_url.json") or "{}"
        )
    except metadata.PackageNotFoundError:
        origin = {}
    if vcs := origin.get("vcs_info"):
        return f"{vcs['vcs']}+{origin['url']}@{vcs['commit_id']}"
    return str(origin["url"]) if "dir_info" in origin else "QUIP_SOURCE_FOLDER"


def unusable(library: Path, fault: str) -> ImportError:
    if library != find_files().library:
        torch = f"-DQUIP_TORCH_ROOT={_folders_of('torch')[0]}"
        return ImportError(f"{library} {fault}. Unset QUIP_LIBRARY, or rebuild it with {torch}")
    if (root := _checkout()) and library.parent == root / "build":
        command = ["make", "-C", str(root), "clean", "all"]
    else:
        options = ["--force-reinstall", "--no-deps", "--no-cache-dir"]
        command = [sys.executable, "-m", "pip", "install", *options, _source()]
    return ImportError(f"{library} {fault}. Rebuild it with:\n  {shlex.join(command)}")


def check_library(library: Path, torch_version: str) -> None:
    """Reads the library's stamp without loading it, since under another torch that can crash."""
    try:
        stamps = re.findall(rb"quip is built for torch ([\d.]+)", library.read_bytes())
    except OSError as error:
        raise unusable(library, f"cannot be read ({error.strerror})") from None
    for version in map(bytes.decode, stamps):
        if version.split(".") != re.findall(r"\d+", torch_version)[:3]:
            fault = f"was built for torch {version}, but this is torch {torch_version}"
            raise unusable(library, fault)


def launch() -> None:
    """Becomes the `quip` command, on the torch that this Python would import."""
    try:
        files, torch = find_files(), _folders_of("torch")[0]
        version = re.findall(r"^__version__ = .(.*).$", (torch / "version.py").read_text(), re.M)[0]
        check_library(files.library, version)
        search = "DYLD_LIBRARY_PATH" if sys.platform == "darwin" else "LD_LIBRARY_PATH"
        folders = filter(None, [str(torch / "lib"), os.environ.get(search)])
        environment = {**os.environ, search: os.pathsep.join(folders)}
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and exec keeps that.
        os.execve(files.command, ["quip", *sys.argv[1:]], environment)
    except (ImportError, OSError) as error:
        sys.exit(f"quip: {error}")
