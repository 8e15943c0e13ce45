"""A damaged file is refused, whichever library saves and loads it."""

import random
import shutil
import subprocess
import sys

import accelerate
import diffusers
import huggingface_hub
import pytest
import quip_torch
import torch
import transformers
from tiny_transformers import batch_for, tiny_model
from torch import nn


class Mixed(nn.Sequential, huggingface_hub.PyTorchModelHubMixin):
    def __init__(self):
        super().__init__(nn.Linear(64, 64), nn.LayerNorm(64))


def by_transformers(folder, **saving):
    model = tiny_model("gpt2")
    quip_torch.quantize(model, [batch_for(model)])
    model.save_pretrained(folder, **saving)
    return lambda: transformers.AutoModelForCausalLM.from_pretrained(folder)


def in_shards(folder):
    return by_transformers(folder, max_shard_size="20KB")


def after_offloading(folder):
    by_transformers(folder / "first")
    places = {"transformer": "disk", "lm_head": "disk"}
    options = {"device_map": places, "offload_folder": folder / "offload"}
    load = transformers.AutoModelForCausalLM.from_pretrained
    load(folder / "first", **options).save_pretrained(folder)
    return lambda: load(folder)


def by_diffusers(folder):
    blocks = {"down_block_types": ["AttnDownBlock2D"], "up_block_types": ["UpBlock2D"]}
    model = diffusers.UNet2DModel(8, block_out_channels=[32], layers_per_block=1, **blocks).eval()
    quip_torch.quantize(model.time_embedding.linear_2, torch.randn(200, 128))
    model.save_pretrained(folder)
    return lambda: type(model).from_pretrained(folder)


def by_the_hubs_mixin(folder):
    quip_torch.quantize(model := Mixed(), [torch.randn(200, 64)])
    model.save_pretrained(folder)
    return lambda: Mixed.from_pretrained(folder)


def into_accelerate(folder):
    quip_torch.quantize(model := Mixed(), [torch.randn(200, 64)])
    quip_torch.save(model, folder / "model.safetensors")
    return lambda: accelerate.load_checkpoint_and_dispatch(Mixed(), str(folder))


@pytest.mark.parametrize(
    "save",
    [
        by_transformers,
        in_shards,
        after_offloading,
        by_diffusers,
        by_the_hubs_mixin,
        into_accelerate,
    ],
)
def test_any_flipped_bit_is_refused_or_harmless(save, tmp_path):
    load, choose = save(tmp_path), random.Random(0)
    expected = {name: tensor.clone() for name, tensor in load().state_dict().items()}
    file = max(tmp_path.glob("*.safetensors"))
    whole = file.read_bytes()
    data = 8 + int.from_bytes(whole[:8], "little")

    def flip(place):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << choose.randrange(8)
        file.unlink()  # A model may still have the old file mapped.
        file.write_bytes(damaged)

    for place in [data, len(whole) - 1, *choose.sample(range(data, len(whole)), 6)]:
        flip(place)
        with pytest.raises(ValueError, match="does not match its checksum"):
            load()
    for place in choose.sample(range(data), 12):
        flip(place)
        try:
            loaded = load().state_dict()
        except Exception:  # Each library has its own for a header that it cannot read.
            continue
        torch.testing.assert_close(loaded, expected, rtol=0, atol=0)


def test_a_second_copy_of_the_library_is_an_import_error(tmp_path):
    def import_after(library):
        code = "import sys, torch; torch.ops.load_library(sys.argv[1]); import quip_torch"
        return subprocess.run([sys.executable, "-c", code, library], capture_output=True, text=True)

    assert import_after(quip_torch.library.path).returncode == 0
    errors = import_after(shutil.copy(quip_torch.library.path, tmp_path)).stderr
    assert "ImportError: quip: a process must have one copy of the library, got another" in errors
