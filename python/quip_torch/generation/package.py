"""Compiles a step's segments with AOTInductor, and keeps the packages in a cache."""

import hashlib
import logging
import os
import shutil
import stat
import sys
import tempfile
import threading
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import fx, nn
from tqdm import tqdm

from quip_torch import library
from quip_torch.generation.checks import Unsupported
from quip_torch.generation.sources import Source
from quip_torch.library import ops

# The parameters of the C functions in csrc/generation/callbacks.cpp.
_T = "AtenTensorHandle"
_CALLBACKS = {
    "_step_multiply": f"{_T}, int64_t, {_T}, int64_t, {_T}*",
    "_step_look_up": f"{_T}, int64_t, {_T}, int64_t, {_T}*",
    "_step_gather": f"{_T}, int64_t, {_T}, {_T}, int64_t, {_T}*",
}
_OPTIONS = {
    # One token's vectors are too short to pay for threads. The layers and attention use them.
    "cpp.threads": 1,
    "size_asserts": False,
    "aot_inductor.custom_op_libs": [f":{library.path.name}"],
}
_AVX2 = ("avx2", "fma", "f16c")
_AVX512 = ("avx512f", "avx512dq", "avx512vl", "avx512bw", "avx512_vnni", "avx512_bf16")
_X86_FEATURES = {"AVX2": _AVX2, "AVX512": _AVX2 + _AVX512}  # That the compiler is allowed.
_TYPICAL_TOKENS = 128
_compiling = threading.Lock()


class Target(NamedTuple):
    """The CPUs that packages are built for."""

    options: dict[str, Any]
    features: list[str]  # As Linux names them.


def target() -> Target:
    """On x86, the vector instructions that torch uses, and no others that this CPU has."""
    present = ops._cpu_features()
    if "sse2" not in present:
        return Target({}, present)
    used = _X86_FEATURES.get(torch.backends.cpu.get_cpu_capability(), ())
    return Target({"cpp.march": "x86-64"}, [name for name in used if name in present])


def file_name(source: Source) -> str:
    """Any change to the model's code, settings or shapes changes a graph. Weights are inputs."""
    torch_build = torch.__version__, torch.version.git_version
    build = ops._versions(), torch_build, target(), _OPTIONS, _CALLBACKS
    parts = str(source.graph), source.inputs, source.most_tokens, build
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32] + ".pt2"


def cache_folder() -> Path:
    if chosen := os.environ.get("QUIP_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "quip")


def is_private(folder: Path) -> bool:
    """A package is code, so a folder that another user can write to is not read."""
    try:
        status = folder.stat()
    except OSError:
        return False
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@contextmanager
def writable_folder() -> Iterator[Path]:
    """The cache, or else a temporary folder."""
    folder = cache_folder()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        obstacle = None if is_private(folder) else "can be written by other users"
    except OSError as error:
        obstacle = f"cannot be written ({error.strerror})"
    if obstacle is None:
        yield folder
        return
    warnings.warn(
        f"quip: the compiled step is not kept, since {folder} {obstacle}; "
        "QUIP_CACHE names another folder",
        stacklevel=1,
    )
    with tempfile.TemporaryDirectory() as temporary:
        yield Path(temporary)


def compile_into(folder: Path, sources: Mapping[str, Source]) -> None:
    """The long work is done elsewhere, so that a process which is killed leaves nothing here."""
    with _compiling, _progress(), _linking_with_quip(), _quiet_torch():
        for name, source in sources.items():
            with tempfile.TemporaryDirectory() as scratch:
                try:
                    _compile(source, Path(scratch, name))
                except (RuntimeError, OSError) as error:
                    reason = str(error).strip().partition("\n")[0]
                    raise Unsupported(f"it could not be compiled ({reason})") from error
                _add_checksum(Path(scratch, name))
                copy_into(folder, Path(scratch, name))


def copy_into(folder: Path, package: Path) -> None:
    """The package appears under its name, whole or not at all."""
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        Path(shutil.copy(package, scratch)).replace(folder / package.name)


def _add_checksum(package: Path) -> None:
    """A zip archive ends in its comment. csrc/generation/package.cpp checks this one."""
    with zipfile.ZipFile(package, "a") as archive:
        archive.comment = bytes(8)
    content = package.read_bytes()[:-8]
    package.write_bytes(b"%s%08x" % (content, zlib.crc32(content)))


def _compile(source: Source, path: Path) -> None:
    from torch import _inductor

    count = torch.export.Dim("count", max=source.most_tokens)
    typical = min(_TYPICAL_TOKENS, source.most_tokens)
    examples = tuple(
        torch.empty([size.at(typical) for size in shape], dtype=dtype)
        for dtype, shape in source.inputs
    )
    sizes = [
        {dim: size.at(count) for dim, size in enumerate(shape) if size.slope}
        for _, shape in source.inputs
    ]
    module = fx.GraphModule(nn.Module(), source.graph)
    program = torch.export.export(module, examples, dynamic_shapes=sizes)
    shims = {
        getattr(ops, name).default: [f"AOTITorchError aoti_torch_cpu_{name}({parameters})"]
        for name, parameters in _CALLBACKS.items()
    }
    options = _OPTIONS | target().options | {"aot_inductor.custom_ops_to_c_shims": shims}
    _inductor.aoti_compile_and_package(program, package_path=str(path), inductor_configs=options)


@contextmanager
def _linking_with_quip() -> Iterator[None]:
    """AOTInductor takes a library's name, but no folder."""
    before = os.environ.get("LIBRARY_PATH")
    folder = str(library.path.resolve().parent)
    os.environ["LIBRARY_PATH"] = os.pathsep.join(filter(None, (folder, before)))
    try:
        yield
    finally:
        del os.environ["LIBRARY_PATH"]
        os.environ.update({} if before is None else {"LIBRARY_PATH": before})


@contextmanager
def _quiet_torch() -> Iterator[None]:
    """Hides torch's warnings about its own code, and that there is no GPU."""
    logger = logging.getLogger("torch.utils.cpp_extension")

    def is_relevant(record: logging.LogRecord) -> bool:
        return "No CUDA runtime" not in record.getMessage()

    logger.addFilter(is_relevant)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            yield
    finally:
        logger.removeFilter(is_relevant)


@contextmanager
def _progress() -> Iterator[None]:
    title = "Compiling the step, once for this model and machine"
    if not sys.stderr.isatty():
        print(title, file=sys.stderr, flush=True)
        yield
        return
    done = threading.Event()
    with tqdm(desc=title, bar_format="{desc}: {elapsed}") as line:

        def tick() -> None:
            while not done.wait(1):
                line.refresh()

        threading.Thread(target=tick, daemon=True).start()
        try:
            yield
        finally:
            done.set()
