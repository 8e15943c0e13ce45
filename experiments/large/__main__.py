import argparse
import tempfile
from pathlib import Path

from .cases import CASES

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.large")
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--folder", type=Path, help="on a disk with 16 GB free (the temporary one)")
    arguments = parser.parse_args()
    for name in arguments.cases:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            for line in CASES[name](Path(folder)):
                print(f"{name}: {line}", flush=True)
