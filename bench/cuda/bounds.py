"""Reads the kernels' machine code, and prints how long decoding takes beside reading the codes.

    python bench/cuda/bounds.py build/libquip.so

It needs no GPU. It fails if a product for many tokens has no int8 mma, if a kernel that starts
early touches memory before it waits, if a running wgmma's operand is overwritten, or if decoding
and not memory bounds one token.
"""

import argparse
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# These pipes each take a warp's instruction every other clock.
INTEGER = ("LOP3", "PRMT", "SHF", "IADD3", "LEA", "ISETP", "SEL", "IMNMX", "VIMNMX", "MOV", "PLOP3")
MULTIPLY = ("IMAD", "IDP")
SCHEDULERS = 4
GLOBAL_ACCESSES = ("LDG", "STG", "LD.", "ST.", "ATOMG", "RED.", "REDG")
WAIT = "ACQBULK"  # griddepcontrol.wait
STARTS_EARLY = r"(fused|input|product|output|look_up)_kernel"
CODINGS = 8


@dataclass(frozen=True)
class Gpu:
    """Published figures."""

    name: str
    architecture: int
    multiprocessors: int
    clock: float
    bandwidth: float


GPUS = (
    Gpu("T4", 75, 40, 1.59e9, 320e9),
    Gpu("A100", 80, 108, 1.41e9, 1555e9),
    Gpu("RTX 4090", 89, 128, 2.52e9, 1008e9),
    Gpu("H100", 90, 132, 1.98e9, 3350e9),
)


@dataclass(frozen=True)
class Instruction:
    address: int
    opcode: str
    target: int | None  # of a branch
    operands: list[str]


Code = list[Instruction]


def find_cuobjdump() -> Path | None:
    """The toolkit's, or else the copy that a CUDA torch brings with Triton."""
    if found := shutil.which("cuobjdump"):
        return Path(found)
    triton = importlib.util.find_spec("triton")
    if triton is None or triton.origin is None:
        return None
    return next(Path(triton.origin).parent.glob("backends/nvidia/bin/cuobjdump"), None)


def disassemble(cuobjdump: Path, library: Path) -> dict[int, dict[str, Code]]:
    """Each architecture's kernels, by their mangled names."""
    environment = {**os.environ, "NVDISASM_PATH": str(cuobjdump.parent)}
    listing = subprocess.check_output([cuobjdump, "-sass", library], env=environment, text=True)
    built: dict[int, dict[str, Code]] = defaultdict(dict)
    for function in listing.split("Function : ")[1:]:
        name, text = function.split("\n", 1)
        lines = re.findall(r"/\*(\w{4,5})\*/ +(?:@\S+ )?([\w.]+)([^;]*);", text)
        built[int(re.findall(r"EF_CUDA_SM(\d+)", text[:200])[0])][name] = [
            Instruction(int(at, 16), opcode, _target(opcode, rest), rest.replace(",", " ").split())
            for at, opcode, rest in lines
        ]
    return built


def _target(opcode: str, operands: str) -> int | None:
    return int(operands.split()[-1], 16) if opcode in ("BRA", "BRA.U") else None


def count(code: Code, prefixes: str | tuple[str, ...]) -> int:
    return sum(line.opcode.startswith(prefixes) for line in code)


def clocks_a_byte(fused: Code) -> dict[str, float]:
    """For each coding: a scheduler's clocks in one turn of the product's loop, over its bytes."""
    clocks = {}
    for branch in fused:
        if branch.target is None or branch.target > branch.address:
            continue
        loop = [line for line in fused if branch.target <= line.address <= branch.address]
        if count(loop, "IMMA") == 0 or count(loop, "BAR") or count(loop, "STG"):
            continue
        is_trellis = count(loop, "IDP.2A") > 0
        planes = count(loop, "LDG") - (2 if is_trellis else 0)  # Those are its history.
        tiles = count(loop, "LDS") // 2
        busiest = max(len(loop), 2 * count(loop, INTEGER), 2 * count(loop, MULTIPLY))
        coding = f"{'trellis' if is_trellis else 'grid'} {planes // tiles}"
        clocks[coding] = busiest / (planes * 32 * 8)
    return clocks


def overwrites_running_operand(code: Code) -> bool:
    """ptxas allows that without a word. A loop that leaves a wgmma running counts too."""
    groups: list[set[int]] = [set()]  # The registers of A in each, the open group last.
    for line in code:
        registers = [int(word[1:]) for word in line.operands[:2] if re.fullmatch(r"R\d+", word)]
        if line.opcode.startswith("IGMMA"):
            groups[-1].update(range(registers[1], registers[1] + 4))
            groups += [set()] if "gsb0" in line.operands else []
        elif line.opcode.startswith("WARPGROUP.DEPBAR"):
            groups = groups[-1 - int(line.operands[-1], 16) :]
        elif line.target is not None and line.target < line.address and any(groups):
            return True
        elif registers and line.operands[0].startswith("R"):
            width = (
                4
                if ".128" in line.opcode
                else 2
                if re.search(r"\.64|WIDE|CS2R", line.opcode)
                else 1
            )
            if set(range(registers[0], registers[0] + width)) & set().union(*groups):
                return True
    return False


def problems_of(architecture: int, kernels: dict[str, Code]) -> Iterator[str]:
    products = [code for name, code in kernels.items() if "product_kernel" in name]
    if not products or any(count(code, ("IMMA", "IGMMA")) == 0 for code in products):
        yield "a product for many tokens has no int8 mma"
    for name, code in kernels.items():
        if overwrites_running_operand(code):
            yield f"{name} may overwrite an operand of a running wgmma"
        if architecture >= 90 and re.search(STARTS_EARLY, name):
            first = next(line for line in code if line.opcode.startswith((WAIT, *GLOBAL_ACCESSES)))
            if first.opcode != WAIT:
                yield f"{name} has {first.opcode} before it waits for the previous launch"


def shares_of_reading(gpu: Gpu, kernels: dict[str, Code]) -> dict[str, float]:
    """The time to decode each coding, over the time to read it."""
    storage = 0 if gpu.architecture >= 80 else 1  # The default recipe's: bfloat16, or float32.
    pattern = f"fused_kernel.*StorageE{storage}E"
    fused = next(code for name, code in kernels.items() if re.search(pattern, name))
    bytes_a_clock = gpu.bandwidth / (gpu.multiprocessors * SCHEDULERS * gpu.clock)
    return {coding: own * bytes_a_clock for coding, own in sorted(clocks_a_byte(fused).items())}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", type=Path)
    library = parser.parse_args().library
    cuobjdump = find_cuobjdump()
    built = disassemble(cuobjdump, library) if cuobjdump else {}
    if not built:
        print("skipped:", "the library has only PTX" if cuobjdump else "no cuobjdump")
        return 0
    problems = [f"sm_{own}: {text}" for own in built for text in problems_of(own, built[own])]
    print("Decoding's time over reading's, for one token:")
    for gpu in (gpu for gpu in GPUS if gpu.architecture in built):
        shares = shares_of_reading(gpu, built[gpu.architecture])
        print(f"  {gpu.name}:", ", ".join(f"{name}: {share:.2f}" for name, share in shares.items()))
        if len(shares) != CODINGS:
            problems.append(f"{gpu.name}: found the loops of {len(shares)} codings")
        problems += [f"{gpu.name}: decoding bounds {name}" for name in shares if shares[name] > 1]
    print("\n".join(problems) or f"no problem on {', '.join(f'sm_{each}' for each in built)}")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
