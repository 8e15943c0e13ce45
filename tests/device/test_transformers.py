"""Loading onto devices, generating there, and the command's flag."""

import fake_device
import pytest
import quip_torch
import torch
import transformers as hf
from quip_torch import cli
from tiny_language_model import PROSE, save_model
from tiny_transformers import DECODER, batch_for, tiny_model


@pytest.mark.parametrize("name", ["gpt2", "gemma"])
def test_a_device_map_may_part_a_tied_head_from_its_embedding(tmp_path, monkeypatch, name):
    # It refuses a kind of device that it does not know.
    monkeypatch.setattr(hf.PreTrainedModel, "set_use_kernels", lambda *_: None)
    model = tiny_model(name)
    batch = batch_for(model)
    quip_torch.quantize(model, [batch])
    model.save_pretrained(tmp_path)
    places = {model.base_model_prefix: "fake:0", "lm_head": "fake:1"}
    loaded = hf.AutoModelForCausalLM.from_pretrained(tmp_path, device_map=places)
    assert {str(buffer.device) for buffer in loaded.lm_head.buffers()} == {"fake:1"}
    with torch.no_grad():
        logits = loaded(batch["input_ids"].to("fake:0")).logits.cpu()
        torch.testing.assert_close(logits, model(**batch).logits, atol=0.02, rtol=0)


@pytest.mark.parametrize("moves", [True, False])
def test_a_mixture_is_quantized_on_a_device_as_well_as_at_home(moves):
    def error_on(place, **options):
        torch.manual_seed(0)
        model = tiny_model("gpt-oss")
        model.set_experts_implementation("batched_mm")
        tokens = batch_for(model)["input_ids"]
        dense = model(tokens).logits
        report = quip_torch.quantize(
            model.to(place), [tokens.to(place)], bits=3, guided=True, **options
        )
        assert (
            not report.notes and sum(bool(row.experts and row.bits) for row in report.layers) == 2
        )
        return (model(tokens.to(place)).logits.cpu() - dense).norm()

    assert (error_on("fake") if moves else error_on("cpu", device="fake")) < 1.1 * error_on("cpu")


def test_generate_compiles_under_a_static_cache(tmp_path):
    model = hf.LlamaForCausalLM(hf.LlamaConfig(**DECODER)).eval()
    batch = batch_for(model)
    quip_torch.quantize(model, [batch])
    model.save_pretrained(tmp_path)
    loaded = hf.AutoModelForCausalLM.from_pretrained(tmp_path)
    graphs = []
    config = hf.CompileConfig(backend=lambda graph, _: graphs.append(graph) or graph, mode=None)
    config._compile_all_devices = True
    options = {"input_ids": batch["input_ids"][:1], "max_new_tokens": 4, "min_new_tokens": 4}
    tokens = loaded.generate(**options, cache_implementation="static", compile_config=config)
    assert tokens.equal(model.generate(**options))
    assert len(graphs) == 1 and "quip.linear" in graphs[0].code


@pytest.mark.parametrize(("capacity", "stays"), [(10**9, False), (400_000, True)])
def test_the_command_moves_the_model_only_if_it_fits(
    tmp_path, capsys, monkeypatch, capacity, stays
):
    (tmp_path / "text.txt").write_text(PROSE, encoding="utf-8")
    monkeypatch.setattr(torch.fake, "mem_get_info", lambda _: (capacity, capacity))
    words = [save_model(tmp_path / "dense"), "-o", tmp_path / "out", "-c", tmp_path / "text.txt"]
    assert cli.main(["quantize", *map(str, words), "--sequences=2", "--device=fake"]) == 0
    assert ("one block at a time goes to fake" in capsys.readouterr().err) == stays
    assert fake_device.counts().peak > 100_000
    assert cli.main(["generate", str(tmp_path / "out"), "The", "--tokens=2", "--device=fake"]) == 0
