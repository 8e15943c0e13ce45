"""Tiny quantized language models, with random weights."""

import copy
from contextlib import contextmanager
from functools import cache
from unittest import mock

import quip_torch
import torch
import transformers
from tokenizers import Tokenizer, decoders, models

VOCABULARY = 320
CONTEXT = 300  # More than two pages of the cache, and than two parts of a prompt.
SIZES = {"vocab_size": VOCABULARY, "max_position_embeddings": CONTEXT, "initializer_range": 0.1}
SIZES |= {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
SIZES |= {"bos_token_id": 0, "eos_token_id": None, "pad_token_id": None}
GATED = {"intermediate_size": 96, "num_key_value_heads": 2}
FAMILIES = {
    "llama": GATED | {"num_hidden_layers": 3, "tie_word_embeddings": True},
    "gpt2": {},
    "gemma3_text": GATED
    | {"head_dim": 24, "sliding_window": 9, "layer_types": ["sliding_attention", "full_attention"]},
    # Every token takes every expert. At a near tie, two roundings could choose differently.
    "qwen3_moe": GATED | {"num_experts": 3, "num_experts_per_tok": 3, "moe_intermediate_size": 32},
}

# Two roundings of the same activations to int8 differ by about so much, at the worst logit.
INT8_ERROR = 0.2
FLOAT16_ERROR = 0.02  # Of a dense model, from its cache.


@contextmanager
def no_eager_pass():
    with mock.patch.object(
        torch.nn.Module, "__call__", side_effect=AssertionError("the model ran eagerly")
    ):
        yield


def dense_model(family, **settings):
    config = transformers.AutoConfig.for_model(family, **SIZES | settings)
    return transformers.AutoModelForCausalLM.from_config(config).eval().requires_grad_(False)


@cache
def _quantized(family):
    torch.manual_seed(0)
    model = dense_model(family, **FAMILIES[family])
    quip_torch.quantize(model, [{"input_ids": torch.randint(VOCABULARY, (8, 64))}], bits=3)
    return model


def eager_model(family="llama"):
    return copy.deepcopy(_quantized(family))


def letters():
    """A tokenizer with a token for each character, one marker, and a chat template."""
    characters = [chr(code) for code in [*range(32, 127), *range(0x100, 0x100 + VOCABULARY - 96)]]
    backend = Tokenizer(models.BPE({own: index for index, own in enumerate(characters)}, []))
    backend.decoder = decoders.Fuse()
    backend.add_special_tokens(["<turn>"])
    template = "{% for message in messages %}{{ message.content }}<turn>{% endfor %}"
    template += (
        "{{ (tools or messages[0].tool_calls) and [tools, messages[0].tool_calls] | tojson or '' }}"
    )
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend, chat_template=template)


def prompt_of(length):
    generator = torch.Generator().manual_seed(length)
    return torch.randint(VOCABULARY, (1, length), generator=generator)


def generated(model, prompt, count, **options):
    """The tokens, and the logits that each new one was chosen from."""
    options |= {"return_dict_in_generate": True, "output_logits": True}
    output = model.generate(prompt, max_new_tokens=count, **options)
    return output.sequences, torch.cat(output.logits)


def worst_error(model, tokens, logits):
    """Against one eager pass over the tokens, in units of the logits' spread."""
    expected = model(tokens[:, :-1]).logits[0, -len(logits) :]
    return ((logits - expected).abs().max() / expected.std()).item()
