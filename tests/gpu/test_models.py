"""Models in eager mode, against themselves on the CPU."""

import pytest
import quip_torch
import torch
import transformers
from families import FAMILIES, VOCABULARY, dense_model, eager_model, prompt_of
from vocabulary import BLOCKS, banded_llama

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="torch sees no GPU")


def worst_difference(actual, expected):
    return ((actual.cpu().float() - expected).abs().max() / expected.std()).item()


@pytest.mark.parametrize("family", [*FAMILIES, "banded"])
def test_the_logits_are_those_on_the_cpu(family, device, count_launches):
    model = banded_llama() if family == "banded" else eager_model(family)
    prompts = [prompt_of(1), prompt_of(9)]
    expected = [model(prompt).logits for prompt in prompts]
    model.to(device)
    for prompt, own in zip(prompts, expected, strict=True):
        logits, launches = count_launches(lambda p=prompt: model(p.to(device)).logits)
        assert launches > 0
        assert worst_difference(logits, own) < 0.2


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_saved_model_loads_in_16_bits_and_takes_a_launch_a_layer(
    dtype, device, count_launches, tmp_path
):
    model = banded_llama()
    model.save_pretrained(tmp_path)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path, dtype=dtype).to(device)
    logits, launches = count_launches(lambda: loaded(prompt_of(1).to(device)).logits)
    assert (logits.dtype, launches) == (dtype, 7 * BLOCKS + 2)
    assert worst_difference(logits, model(prompt_of(1)).logits) < 0.3


@needs_gpu
@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize("vocabulary", [VOCABULARY, 4096], ids=["unguided", "guided"])
def test_quantizing_on_the_gpu_is_as_good_as_on_the_cpu(moves, vocabulary):
    tokens = torch.randint(vocabulary, (8, 64))

    def error_on(place, **options):
        torch.manual_seed(0)
        model = dense_model("llama", **FAMILIES["llama"] | {"vocab_size": vocabulary})
        dense, batches = model(tokens).logits, [{"input_ids": tokens.to(place)}]
        report = quip_torch.quantize(model.to(place), batches, bits=3, **options)
        # Blocks and gradients that fail on a device leave only a note.
        assert not [note for note in report.notes if "failed" in note]
        return (model.cpu()(tokens).logits - dense).norm()

    assert (error_on("cuda") if moves else error_on("cpu", device="cuda")) < 1.15 * error_on("cpu")


@needs_gpu
def test_the_gradient_to_the_input_is_that_on_the_cpu():
    model = eager_model()

    def gradient_on(place):
        embeddings = torch.linspace(-9, 9, 4 * 64).sin().view(1, 4, 64).to(place).requires_grad_()
        model.to(place)(inputs_embeds=embeddings).logits[..., 0].sum().backward()
        return embeddings.grad

    expected = gradient_on("cpu")
    assert worst_difference(gradient_on("cuda"), expected) < 0.3
