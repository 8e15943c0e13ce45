"""Text, photos and speech. No source serves both calibration and evaluation."""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import skimage.data
from numpy.typing import NDArray
from PIL import Image
from quip_torch.text import read_text
from scipy.io import wavfile
from scipy.signal import resample_poly

SAMPLE_RATE = 16_000

# The photos that scikit-image ships.
CALIBRATION_PHOTOS = ("astronaut", "camera", "coins", "grass", "immunohistochemistry", "retina")
EVALUATION_PHOTOS = ("chelsea", "coffee", "rocket", "stereo_motorcycle")


@dataclass(frozen=True)
class Source:
    text_file: Path
    photo_names: tuple[str, ...]

    def sentences(self, count: int) -> list[str]:
        """Sentences of 12 to 30 plain words, spread evenly over the file."""
        text = read_text(self.text_file)
        found = re.findall(r"(?<=\. )[A-Z][a-z]*(?:(?: ?,)? [A-Za-z]+){11,29} ?\.", text)
        if len(found) < count:
            raise ValueError(
                f"{self.text_file} must hold {count} sentences of plain words, got {len(found)}"
            )
        chosen = found[:: len(found) // count][:count]
        return [re.sub(r" ([,.])", r"\1", sentence) for sentence in chosen]

    def crops(self, count: int) -> list[Image.Image]:
        """Squares of 50% to 100% of a photo's shorter side."""
        random = np.random.default_rng(0)
        crops = []
        for index in range(count):
            pixels = getattr(skimage.data, self.photo_names[index % len(self.photo_names)])()
            photo = Image.fromarray(pixels[0] if isinstance(pixels, tuple) else pixels)
            side = int(min(photo.size) * random.uniform(0.5, 1))
            left, top = (int(random.integers(size - side + 1)) for size in photo.size)
            crops.append(photo.convert("RGB").crop((left, top, left + side, top + side)))
        return crops


def speak(text: str) -> NDArray[np.float32]:
    """Synthetic speech, from espeak-ng."""
    with tempfile.NamedTemporaryFile(suffix=".wav") as file:
        command = ["espeak-ng", "-v", "en-us", "--stdin", "-w", file.name]
        subprocess.run(command, input=text.encode(), check=True)
        rate, samples = wavfile.read(file.name)
    return np.asarray(resample_poly(samples / 2**15, SAMPLE_RATE, rate), dtype=np.float32)
