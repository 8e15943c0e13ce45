"""Builds the folder that tests and times quip on a GPU machine; see docs/cuda.md."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
TARGETS = ["quip_cli", "quip_cuda_tests", "quip_cuda_bench", "quip_shim_operators"]
BINARIES = ["libquip.so", "libquip_shim_operators.so", "quip", "quip_cuda_tests", "quip_cuda_bench"]
SOURCES = ["LICENSE", "python", "tests/conftest.py", "tests/generation/families.py", "tests/gpu"]
SOURCES += ["bench/cuda/generate.py"]
# The libraries that neither torch nor every Linux has.
CARRIED = r"lib(?:benchmark|gtest|z)\w*\.so\S* => (/.*) \(0x"


def torch_root(version: str, work: Path) -> Path:
    """Building takes only the wheel's headers and libraries, so it comes without what it needs."""
    installed = metadata.distribution("torch")
    if version in (installed.version, installed.version.partition("+")[0]):
        return Path(str(installed.locate_file("torch")))
    if not (work / "packages/torch").exists():
        options = ["--no-deps", "--no-compile", "--target", str(work / "packages")]
        subprocess.run([*PIP, "install", *options, f"torch=={version}"], check=True)
    return work / "packages/torch"


def compile_programs(torch: Path, gpus: list[str], build: Path) -> None:
    settings = {
        "QUIP_TORCH_ROOT": torch,
        "QUIP_PYTHON": sys.executable,
        "QUIP_CUDA": "ON",
        "QUIP_CUDA_ARCHITECTURES": ";".join(f"{gpu}-real" for gpu in gpus),
        "QUIP_BUILD_TESTS": "ON",
        "QUIP_BUILD_BENCHMARKS": "ON",
        "CMAKE_CUDA_FLAGS": "-lineinfo",
        "CMAKE_SKIP_RPATH": "ON",
        "CMAKE_EXE_LINKER_FLAGS": "-Wl,--allow-shlib-undefined",
    }
    options = ["-G", "Ninja", "--log-level=WARNING"]
    options += [f"-D{name}={value}" for name, value in settings.items()]
    subprocess.run(["cmake", "-S", ROOT, "-B", build, *options], check=True)
    jobs = f"--parallel={os.cpu_count()}"
    subprocess.run(["cmake", "--build", build, jobs, "--target", *TARGETS], check=True)


def assemble(build: Path, kit: Path, purpose: str) -> None:
    """All but the wheels."""
    (kit / "build").mkdir(parents=True)
    unpacked = os.pathsep.join(map(str, build.glob("_deps/debian/usr/lib/*")))
    for name in BINARIES:
        subprocess.run(
            ["strip", "--strip-unneeded", "-o", kit / "build" / name, build / name], check=True
        )
        environment = os.environ | {"LD_LIBRARY_PATH": unpacked}
        listing = subprocess.check_output(["ldd", build / name], env=environment, text=True)
        for library in re.findall(CARRIED, listing):
            shutil.copy(library, kit / "build")
    for name in SOURCES:
        (kit / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, kit / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, kit / name)
    shutil.copy(ROOT / "tools/gpu_kit/run.py", kit)
    describe = ["git", "-C", str(ROOT), "describe", "--always", "--dirty"]
    commit = subprocess.run(describe, capture_output=True, text=True).stdout.strip()
    (kit / "built.txt").write_text(
        f"quip's GPU kit, from commit {commit or 'unknown'}, {purpose}\n"
    )


def add_wheels(kit: Path) -> None:
    """The versions that quip is tested with. What is compiled must be the machine's own."""
    wanted = [f"{name}=={metadata.version(name)}" for name in ("transformers", "pytest")]
    download = [*PIP, "download", "--only-binary=:all:", "--dest", str(kit / "wheels")]
    subprocess.run([*download, *wanted], check=True)
    subprocess.run(
        [*download, "--no-deps", f"accelerate=={metadata.version('accelerate')}"], check=True
    )
    for wheel in (kit / "wheels").iterdir():
        # pydantic works only with its own version of a compiled core.
        if not wheel.name.endswith("-none-any.whl") or wheel.name.startswith("pydantic-"):
            wheel.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--torch", required=True, help="its version, such as 2.11.0")
    parser.add_argument("--gpu", required=True, help="compute capabilities, such as 90 or 8.6,8.9")
    parser.add_argument("--build", type=Path, required=True, help="gets the folder gpu-kit")
    arguments = parser.parse_args()
    gpus = sorted(set(arguments.gpu.replace(".", "").replace(",", " ").split()))
    if not gpus or not all(gpu.isdecimal() and int(gpu) >= 75 for gpu in gpus):
        parser.error(f"GPU must be a compute capability from 75 on, got {arguments.gpu!r}")
    if not re.fullmatch(r"2\.\d+\.\d+(\+\w+)?", arguments.torch):
        parser.error(f"TORCH must be a version such as 2.11.0, got {arguments.torch!r}")

    work = arguments.build.resolve() / f"gpu-kit-torch-{arguments.torch}"
    kit = arguments.build / "gpu-kit"
    compile_programs(torch_root(arguments.torch, work), gpus, work / "build")
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        draft = Path(scratch, "kit")
        assemble(work / "build", draft, f"for torch {arguments.torch} and sm_{', sm_'.join(gpus)}")
        add_wheels(draft)
        shutil.rmtree(kit, ignore_errors=True)
        draft.rename(kit)
    megabytes = sum(path.stat().st_size for path in kit.rglob("*")) / 1e6
    print(f"Copy {kit} ({megabytes:.0f} MB) to the GPU's machine, and run: python3 gpu-kit/run.py")


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as error:
        sys.exit(
            f"quip: the kit was not built, because {Path(error.cmd[0]).name} failed; see above"
        )
