"""The models that bench/cuda/generate.py times, at a tiny size."""

import pytest
import quip_torch
import torch
from torch._subclasses import FakeTensorMode

from bench.cuda import generate

SIZES = {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 4, "vocab_size": 512}

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the benchmark itself runs here")


@pytest.mark.filterwarnings("error:quip. .*eager mode")
@pytest.mark.parametrize("name", ["quip", "bfloat16"])
def test_a_model_generates_through_the_compiled_step(name, graphs):
    model = generate.build(generate.CONTENDERS[name], "cpu", SIZES)
    assert 0.2 < model(torch.tensor([[1, 2, 3]])).logits.std() < 0.45
    assert generate.tokens_a_second(quip_torch.compile_generation(model), 5) > 0


def test_the_layers_in_int4_have_the_shapes_that_torch_asks_for():
    with FakeTensorMode():
        layers = generate.CONTENDERS["int4"](256, [256, 64, 64])
        input = torch.zeros(1, 3, 256, dtype=torch.bfloat16)
        shapes = [layer(input).shape for layer in layers]
    assert shapes == [(1, 3, 256), (1, 3, 64), (1, 3, 64)]
