"""Each mask keeps padding out of the statistics of its own layers, and of no others."""

import copy

import pytest
import quip_torch
import torch
from nets import is_unchanged, relative_error, snapshot
from tiny_transformers import VOCABULARY, tiny_model
from torch import nn

LENGTH = 12  # Of both sequences and of the batch, so that no shape tells a mask's layers.


def quantized(dense, batch, **options):
    model = copy.deepcopy(dense)
    return model, quip_torch.quantize(model, [batch], bits=4, **options).notes


def real_tokens():
    return torch.arange(LENGTH) < torch.randint(3, LENGTH + 1, (LENGTH, 1))


def scrambled(values, real):
    return torch.where(real.view(*real.shape, *[1] * (values.dim() - 2)), values, values.flip(0, 1))


@pytest.mark.parametrize("marked_by", ["decoder_attention_mask", "labels"])
def test_an_encoder_and_a_decoder_each_have_their_own(marked_by):
    dense, source, target = tiny_model("t5"), real_tokens(), real_tokens()
    ids, answers = torch.randint(3, VOCABULARY, (2, LENGTH, LENGTH))
    mask = answers.masked_fill(~target, -100) if marked_by == "labels" else target.long()
    batch = {"input_ids": ids, "attention_mask": source.long(), "decoder_input_ids": answers}
    model, notes = quantized(dense, batch := batch | {marked_by: mask})
    assert "Padding is marked by attention_mask, for 8 of the layers." in notes
    assert f"Padding is marked by {marked_by}, for 9 of the layers." in notes

    batch |= {"input_ids": scrambled(ids, source), "decoder_input_ids": scrambled(answers, target)}
    assert is_unchanged(quantized(dense, batch)[0], snapshot(model))


def test_a_decoder_without_a_mask_does_not_take_the_encoders():
    ids = torch.randint(3, VOCABULARY, (LENGTH, LENGTH))
    batch = {"input_ids": ids, "attention_mask": real_tokens(), "labels": ids}
    notes = quantized(tiny_model("t5"), batch)[1]
    assert "Padding is marked by attention_mask, for 8 of the layers." in notes


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.filterwarnings("ignore:enable_nested_tensor")
def test_torchs_masks_are_true_at_padding(batch_first):
    dense = nn.Transformer(32, 2, 1, 1, 48, batch_first=batch_first).eval()
    masks = {"src": real_tokens(), "tgt": real_tokens()}
    batch = {f"{side}_key_padding_mask": ~real for side, real in masks.items()}
    batch["memory_key_padding_mask"] = ~masks["src"]
    batch |= {side: torch.randn(LENGTH, LENGTH, 32) for side in masks}
    model, notes = quantized(dense, batch)
    assert "Padding is marked by tgt_key_padding_mask, for 8 of the layers." in notes
    for side, real in masks.items():
        batch[side] = scrambled(batch[side], real if batch_first else real.t())
    assert is_unchanged(quantized(dense, batch)[0], snapshot(model))


@pytest.mark.parametrize("is_true_at_padding", [True, False])
def test_a_mask_of_another_name_may_go_either_way(is_true_at_padding):
    class Net(nn.Linear):
        def forward(self, x, mask=None):
            return super().forward(x)

    dense, x, real = Net(32, 64), torch.randn(LENGTH, LENGTH, 32), real_tokens()
    model, notes = quantized(dense, (x, real ^ is_true_at_padding))
    assert notes == ["Padding is marked by mask, for 1 of the layers."]
    assert relative_error(model(x), quantized(dense, x[real])[0](x)) < 1e-4


def test_a_mask_that_marks_something_else_is_left_alone():
    class Net(nn.Sequential):
        def forward(self, x, global_attention_mask):
            return self[1](self[0](x).flip(1) + x)

    dense, x = Net(nn.Linear(32, 32), nn.Linear(32, 32)), torch.randn(LENGTH, LENGTH, 32)
    model, notes = quantized(dense, (x, real_tokens()))
    assert "No layer's input follows global_attention_mask" in notes[0]
    assert is_unchanged(model, snapshot(quantized(dense, (x, None))[0]))
