"""Exports GPT-2 to TorchScript, quantizes it with quip, and compares the two files from C++."""

import argparse
import hashlib
import inspect
import math
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import model
import torch
from huggingface_hub import hf_hub_download
from quip_torch import sampling, text
from tokenizers import Tokenizer

DEFAULT_BITS = 2
PROMPT = "The best way to learn a new language is"
SEED = 0
# The whole context: positions that calibration never sees come out twice as far off.
SEQUENCE_LENGTH = 1024
BATCH_SIZE = 2
HELD_OUT_SEQUENCES = 2
# A sequence is packed from short samples, because many of them share each read of the weights.
SAMPLE_LENGTH = 256
GROUP_SIZE = 128  # Samples written together. For GPT-2, each takes 19 MB of cache.


def fetch(name: str, file: str) -> Path:
    """A file of the model `name`: a folder, or a model on the Hugging Face Hub."""
    if Path(name).is_dir():
        return Path(name, file).resolve(strict=True)
    try:
        return Path(hf_hub_download(name, file)).resolve()
    except (OSError, ValueError) as error:
        raise ValueError(
            f"the model {name} is not a folder and could not be downloaded: {error}"
        ) from error


def fingerprint(*checkpoint: Path) -> str:
    """Changes when the export or the samples would."""
    settings = (
        torch.__version__,
        SEED,
        SEQUENCE_LENGTH,
        SAMPLE_LENGTH,
        BATCH_SIZE,
        HELD_OUT_SEQUENCES,
    )
    files = [(str(path), path.stat().st_mtime_ns) for path in checkpoint]
    sources = [inspect.getsource(module) for module in (model, sampling)]
    return hashlib.sha256(repr((settings, files, sources)).encode()).hexdigest()


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A path to write to, which replaces `path` only if the block ends without an error."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save(tensors: list[torch.Tensor], path: Path) -> Path:
    with whole_file(path) as partial:
        # A view would bring all of its storage into the file.
        torch.save([tensor.clone() for tensor in tensors], partial)
    return path


def sample(gpt2: model.GPT2, sequences: int, length: int, seed: int) -> torch.Tensor:
    per_sequence = math.ceil(length / SAMPLE_LENGTH)
    sample_length = math.ceil(length / per_sequence)

    def begin(count: int) -> sampling.Step:
        cache = gpt2.new_cache(count, sample_length)
        return lambda tokens, position: gpt2(tokens, cache, position)[:, 0]

    samples = sampling.sample(
        begin,
        (sequences * per_sequence, sample_length),
        vocabulary_size=gpt2.vocabulary_size,
        group_size=GROUP_SIZE,
        seed=seed,
    )
    return samples.view(sequences, -1)[:, :length]


def vocabulary(tokenizer: Tokenizer) -> list[torch.Tensor]:
    """Every token's bytes end to end, and each token's count of them."""
    # Byte-level BPE spells a visible Latin-1 byte as itself, and the others from U+0100 on.
    hidden = [*range(0x21), *range(0x7F, 0xA1), 0xAD]
    to_byte = dict(enumerate(hidden, start=0x100))
    names = sorted(tokenizer.get_vocab().items(), key=lambda entry: entry[1])
    tokens = [name.translate(to_byte).encode("latin-1") for name, _ in names]
    return [
        torch.tensor(list(b"".join(tokens)), dtype=torch.uint8),
        torch.tensor([len(token) for token in tokens]),
    ]


def prepare(name: str, folder: Path, sequences: int) -> tuple[Path, Path, Path]:
    """The dense model, calibration batches and held-out batches; made once and kept in `folder`."""
    dense = folder / "dense.pt"
    calibration = folder / f"calibration-{sequences}.pt"
    held_out = folder / "held-out.pt"

    config, weights = fetch(name, "config.json"), fetch(name, "model.safetensors")
    stamp, current = folder / "fingerprint", fingerprint(config, weights)
    if not stamp.exists() or stamp.read_text() != current:
        for stale in (dense, held_out, *folder.glob("calibration-*.pt")):
            stale.unlink(missing_ok=True)
        stamp.write_text(current)

    gpt2 = model.load(model.Config.read(config), weights)
    if not dense.exists():
        announce(f"Exporting the model to {dense}")
        with whole_file(dense) as partial:
            model.export(gpt2, partial)
    if not (calibration.exists() and held_out.exists()):
        length = min(SEQUENCE_LENGTH, gpt2.context)
        announce(
            f"Sampling sequences of {length} tokens from the model: "
            f"{sequences} to calibrate on, {HELD_OUT_SEQUENCES} to hold out"
        )
        samples = sample(gpt2, HELD_OUT_SEQUENCES + sequences, length, SEED)
        save([samples[:HELD_OUT_SEQUENCES]], held_out)
        save(list(torch.split(samples[HELD_OUT_SEQUENCES:], BATCH_SIZE)), calibration)
    return dense, calibration, held_out


def announce(step: str) -> None:
    print(f"\n==> {step}", flush=True)


def run(command: list[object]) -> None:
    words = [str(word) for word in command]
    announce(shlex.join(words))
    if status := subprocess.run(words, check=False).returncode:
        cause = f"exited with status {status}" if status > 0 else f"was ended by signal {-status}"
        raise ChildProcessError(f"{words[0]} {cause}")


def demo(arguments: argparse.Namespace) -> None:
    # All that can refuse an argument comes before the long work.
    build: Path = arguments.build.absolute()
    quip, quip_gpt2 = build / "quip", build / "quip_gpt2"
    for program in (quip, quip_gpt2):
        if not program.is_file():
            raise ValueError(f"{program} does not exist; run make, or name its folder with --build")
    tokenizer = Tokenizer.from_file(str(fetch(arguments.model, "tokenizer.json")))
    tokens = None
    if arguments.text:
        path = arguments.text.expanduser()
        tokens = text.read_tokens(path, lambda piece: tokenizer.encode(piece).ids)

    folder = build / "demo" / Path(arguments.model).resolve().name
    folder.mkdir(parents=True, exist_ok=True)
    dense, calibration, held_out = prepare(arguments.model, folder, arguments.sequences)

    quantized = folder / f"{arguments.bits}-bit.pt"
    quantize = [quip, "quantize", dense, "--calibration", calibration, "--bits", arguments.bits]
    outputs = ["--output", quantized, "--report", quantized.with_suffix(".json"), "--overwrite"]
    run([*quantize, *outputs])

    compare: list[object] = [quip_gpt2, dense, quantized, "--held-out", held_out]
    compare += ["--vocabulary", save(vocabulary(tokenizer), folder / "vocabulary.pt")]
    compare += ["--prompt", ",".join(map(str, tokenizer.encode(PROMPT).ids))]
    if tokens is not None:
        compare += ["--text", save([tokens], folder / "text.pt"), "--windows", arguments.windows]
    run(compare)


def parse_arguments(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--build", type=Path, default="build", help="the folder that holds quip and quip_gpt2")
    add("--bits", choices=["2", "3", "4"], default=str(DEFAULT_BITS), help="bits a weight")
    add("--text", type=Path, metavar="FILE", help="also measure the perplexity on this text")
    add("--windows", type=int, default=24, help="evenly spaced windows of the text; 0 for all")
    add("--sequences", type=int, default=4, help="sequences to sample for calibration")
    add("--model", default="openai-community/gpt2", help="or distilbert/distilgpt2, or a folder")
    arguments = parser.parse_args(words)
    for name, least in (("windows", 0), ("sequences", 1)):
        if (value := getattr(arguments, name)) < least:
            parser.error(f"argument --{name}: must be at least {least}, got {value}")
    return arguments


def main(words: list[str]) -> None:
    try:
        demo(parse_arguments(words))
    except (OSError, ValueError) as error:
        sys.exit(f"demo: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main(sys.argv[1:])
