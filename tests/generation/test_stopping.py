"""Our criterion for stop strings, against transformers' own."""

import random

import pytest
import torch
import transformers
from quip_torch.generation.stopping import StopStrings
from tokenizers import ByteLevelBPETokenizer


@pytest.mark.parametrize("strings", ["a", [" ab", "ba b"], ["é"], ["aéb ", "\n\n", "語"]])
def test_it_ends_the_texts_that_transformers_does(strings):
    draw = random.Random(0)
    pieces = ["a", "b", " ", "é", "語", "\n", "ab", " a", "aéb ", "ba b"]
    text = "".join(draw.choices(pieces, k=3000))
    backend = ByteLevelBPETokenizer()
    # So few that some tokens hold several characters, and some only part of one.
    backend.train_from_iterator([text], vocab_size=262, show_progress=False)
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=backend._tokenizer)
    windows = torch.tensor(tokenizer.encode(text)).unfold(0, 12, 1)
    expected = transformers.StopStringCriteria(tokenizer, strings)(windows, None)
    assert 0 < expected.sum() < len(windows)
    assert StopStrings(tokenizer, strings)(windows, None).equal(expected)
