"""Sentences for the models that read one at a time."""

import re
from pathlib import Path

from quip_torch.language.text import read_text


def sentences(file: Path, count: int) -> list[str]:
    """Sentences of 12 to 30 plain words, spread evenly over the file."""
    found = re.findall(r"(?<=\. )[A-Z][a-z]*(?:(?: ?,)? [A-Za-z]+){11,29} ?\.", read_text(file))
    if len(found) < count:
        raise ValueError(f"{file} must hold {count} sentences of plain words, got {len(found)}")
    chosen = found[:: len(found) // count][:count]
    return [re.sub(r" ([,.])", r"\1", sentence) for sentence in chosen]
