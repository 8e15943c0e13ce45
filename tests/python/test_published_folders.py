"""`quip-torch quantize` takes a folder as it is published, and gives back all of it."""

import json
import shutil
from pathlib import Path
from random import Random
from unittest import mock

import huggingface_hub
import pytest
import quip_torch
import torch
import transformers
from quip_torch import cli
from quip_torch.cli import saving
from quip_torch.cli.companions import Companions
from quip_torch.cli.output import files_in
from quip_torch.language.stepping import CachedStep
from safetensors.torch import load_file, save_file
from tiny_language_model import PROSE, TEMPLATES, VOCABULARY, make_model, make_tokenizer

IDS = torch.arange(1, 25).view(2, 12)
QUICK = "-c text.txt --bits 8 --sequences 4 --length 48 --set guided=false"
BLOCK = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 1}
BLOCK |= {"num_attention_heads": 2}
TEXT = BLOCK | {"vocab_size": VOCABULARY, "num_key_value_heads": 2, "head_dim": 32}
TEXT |= {"initializer_range": 0.08, "pad_token_id": 0, "max_position_embeddings": 128}
VISION = BLOCK | {"image_size": 32, "patch_size": 8}
QWEN_VISION = {"depth": 1, "hidden_size": 32, "intermediate_size": 32, "num_heads": 2}
QWEN_VISION |= {"out_hidden_size": 64}
MULTIMODAL = {
    "qwen3_5": (TEXT | {"layer_types": ["full_attention"]}, QWEN_VISION),
    "qwen3_vl": (TEXT, QWEN_VISION | {"deepstack_visual_indexes": [0]}),
    "gemma3": (TEXT, VISION),
    "mistral3": (TEXT, VISION | {"head_dim": 32}),
    "smolvlm": (TEXT, VISION),
    "mllama": (
        TEXT | {"num_hidden_layers": 2, "cross_attention_layers": [1]},
        VISION | {"num_global_layers": 1, "intermediate_layers_indices": [0], "attention_heads": 2},
    ),
}
MIXTURE = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 64}
FP8 = {"quant_method": "fp8", "activation_scheme": "dynamic", "weight_block_size": [32, 32]}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("text.txt").write_text(PROSE, encoding="utf-8")
    torch.manual_seed(0)


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        capsys.readouterr()
        actual = cli.main(line.split())
        output = capsys.readouterr()
        assert actual == status, output.err
        return output

    return run


def causal(kind="llama", **fields):
    config = transformers.AutoConfig.for_model(kind, **TEXT | fields)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def multimodal(kind):
    text, vision = map(dict, MULTIMODAL[kind])
    config = transformers.AutoConfig.for_model(kind, text_config=text, vision_config=vision)
    return transformers.AutoModelForImageTextToText.from_config(config).eval()


def publish(model, **options):
    model.save_pretrained("source", **options)
    make_tokenizer().save_pretrained("source")
    return model


def tensors_in(folder):
    files = Path(folder).glob("model*.safetensors")
    return {name: tensor.clone() for file in files for name, tensor in load_file(file).items()}


def store(tensors):
    save_file(tensors, "source/model.safetensors", {"format": "pt"})


def configure(name="config.json", **fields):
    path = Path("source", name)
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def load(**options):
    return transformers.AutoModelForCausalLM.from_pretrained("out", **options)


def error_of(model, dense):
    expected = dense(IDS).logits.float()
    return ((model(IDS).logits - expected).norm() / expected.norm()).item()


def store_in_fp8(side=32, suffix="weight_scale_inv"):
    """Each block of a projection has a scale of its own."""
    tensors = tensors_in("source")
    for name in [name for name in tensors if name.endswith("proj.weight")]:
        weight = tensors[name]
        scales = 1e-3 * (1 + 3 * torch.rand([-(-size // side) for size in weight.shape]))
        each = torch.kron(scales, torch.ones(side, side))[: len(weight), : weight.shape[1]]
        tensors[name] = (weight / each).to(torch.float8_e4m3fn)
        tensors[name.removesuffix("weight") + suffix] = scales
    store(tensors)


class TestMultimodal:
    @pytest.mark.parametrize("kind", MULTIMODAL)
    def test_the_text_model_is_quantized_and_the_rest_is_kept(self, run, kind):
        dense = publish(multimodal(kind))
        Path("source/chat_template.json").write_text(
            json.dumps({"chat_template": TEMPLATES["words"]})
        )
        notes = run(f"quantize source -o out {QUICK}").err
        assert "does not read" not in notes and "text alone" in notes
        model = transformers.AutoModelForImageTextToText.from_pretrained("out")
        assert type(model) is type(dense) and error_of(model, dense) < 0.05
        assert isinstance(model.get_decoder().layers[0].mlp.up_proj, quip_torch.QuIPLinear)
        text = {*dense.get_decoder().parameters(), *dense.lm_head.parameters()}
        others = {name: each for name, each in dense.named_parameters() if each not in text}
        assert others and all(model.get_parameter(name).equal(others[name]) for name in others)

        assert run("generate out The --tokens 3").out.startswith("The")
        assert "cut the answer short at 3" in run("chat out Hi --tokens 3").err
        scores = run("eval out --dense source --text text.txt --windows 2 --json").out
        assert 0 < json.loads(scores)["text"]["divergence"]["value"] < 0.01

    @pytest.mark.parametrize("kind", MULTIMODAL)
    def test_sampling_steps_give_the_logits_of_the_whole_text(self, kind):
        model = multimodal(kind).requires_grad_(False)
        step = CachedStep(model, IDS.shape[1])
        logits = [step(IDS[:, place, None], place) for place in range(IDS.shape[1])]
        torch.testing.assert_close(torch.stack(logits, 1), model(IDS).logits, atol=1e-4, rtol=0)

    def test_a_folder_with_the_text_model_alone_gives_that(self, run):
        dense = publish(multimodal("qwen3_5"))
        store({name: each for name, each in tensors_in("source").items() if "visual" not in name})
        assert "image" not in run(f"quantize source -o out {QUICK}").err
        assert error_of(load(), dense) < 0.05

    def test_the_output_has_its_image_processor(self, run):
        publish(multimodal("gemma3"))
        transformers.Gemma3ImageProcessor(size={"height": 32, "width": 32}).save_pretrained(
            "source"
        )
        run(f"quantize source -o out {QUICK}")
        assert transformers.AutoImageProcessor.from_pretrained("out").size["height"] == 32


def test_a_model_whose_layers_differ_in_their_heads_writes_its_samples(run):
    fields = {"num_hidden_layers": 2, "layer_types": ["sliding_attention", "full_attention"]}
    fields |= {"num_global_key_value_heads": 1, "attention_k_eq_v": True, "global_head_dim": 32}
    fields |= {"vocab_size_per_layer_input": VOCABULARY, "hidden_size_per_layer_input": 32}
    dense = publish(causal("gemma4_text", **fields))
    notes = run("quantize source -o out --bits 8 --sequences 4 --length 32").err
    assert "sequences of its own samples" in notes
    assert not list(load().model.embed_tokens_per_layer.parameters())
    assert error_of(load(), dense) < 0.2


@pytest.mark.parametrize(
    ("flag", "quantized"),
    [("", ["wte"]), ("--layers linear", []), ("--layers all", ["wte", "wpe"])],
)
def test_embeddings_are_quantized_by_default_but_positions_are_not(run, flag, quantized):
    config = make_model().config
    config.tie_word_embeddings = False
    publish(transformers.AutoModelForCausalLM.from_config(config))
    run(f"quantize source -o out {QUICK} --bits 4 {flag}")
    parts = load().transformer.named_children()
    assert [name for name, part in parts if isinstance(part, quip_torch.QuIPEmbedding)] == quantized


@pytest.mark.parametrize(
    ("flag", "bits"),
    [("", 4), ("--head-bits 2", 2), ("--layer-bits *wte=3", 3), ("--skip *wte", 0)],
)
def test_an_untied_embedding_gets_four_bits_unless_told_otherwise(run, flag, bits):
    config = make_model().config
    config.tie_word_embeddings = False
    publish(transformers.AutoModelForCausalLM.from_config(config))
    run(f"quantize source -o out {QUICK} --bits 2 {flag}")
    matrix = getattr(load().transformer.wte, "matrix", None)
    assert getattr(matrix, "bits", 0) == bits


class TestFormats:
    @pytest.mark.parametrize(("kind", "fields"), [("llama", {}), ("qwen3_moe", MIXTURE)])
    def test_fp8_is_read(self, run, kind, fields):
        dense = publish(causal(kind, **fields))
        store_in_fp8()
        configure(quantization_config=FP8)
        assert "does not read" not in run(f"quantize source -o out {QUICK}").err
        assert error_of(load(), dense) < 0.15
        assert "KL divergence" in run("eval out --dense source --text text.txt --windows 1").out

    def test_mxfp4_is_read(self, run):
        dense = publish(causal("gpt_oss", num_local_experts=4, num_experts_per_tok=4).bfloat16())
        levels = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6])
        tensors = tensors_in("source")
        for name in [name for name in tensors if name.endswith(("gate_up_proj", "down_proj"))]:
            experts, inputs, outputs = tensors.pop(name).shape
            codes = torch.randint(16, (experts, outputs, inputs // 32, 32))
            powers = torch.randint(-6, -4, codes.shape[:-1])
            tensors[f"{name}_blocks"] = (codes[..., ::2] + 16 * codes[..., 1::2]).byte()
            tensors[f"{name}_scales"] = (powers + 127).byte()
            values = torch.cat([levels, -levels])[codes] * 2.0 ** powers[..., None]
            dense.get_parameter(name).data.copy_(values.flatten(2).mT)
        store(tensors)
        configure(quantization_config={"quant_method": "mxfp4"})
        assert "does not read" not in run(f"quantize source -o out {QUICK}").err
        assert isinstance(
            load().model.layers[0].mlp.experts.down_proj_transposed_stack, quip_torch.QuIPStack
        )
        assert error_of(load(), dense) < 0.05

    @pytest.mark.parametrize(
        ("suffix", "declared"),
        [("weight_scale_inv", None), ("scale", None), ("weight_scale", FP8)],
    )
    @pytest.mark.parametrize(("kind", "fields"), [("llama", {}), ("qwen3_moe", MIXTURE)])
    def test_scales_that_nothing_applies_are_refused(self, run, kind, fields, suffix, declared):
        publish(causal(kind, **fields))
        store_in_fp8(suffix=suffix)
        configure(quantization_config=declared)
        for line in (f"quantize source -o out {QUICK}", "generate source The"):
            error = run(line, status=1).err
            assert "must declare its weights' format" in error and f"proj.{suffix} " in error
        assert not Path("out").exists()

    def test_a_short_last_block_is_refused(self, run):
        publish(causal(intermediate_size=64))
        store_in_fp8(side=48)  # transformers would take 48 and 16 rows for 32 and 32.
        configure(quantization_config=FP8 | {"weight_block_size": [48, 48]})
        assert (
            "must have whole blocks of [48, 48]"
            in run(f"quantize source -o out {QUICK}", status=1).err
        )

    def test_another_quantizers_model_is_refused(self, run):
        publish(causal())
        configure(quantization_config={"quant_method": "gptq", "bits": 4})
        assert "already quantized" in run(f"quantize source -o out {QUICK}", status=1).err


class TestTheRest:
    def test_a_mixture_also_calibrates_on_many_openings_and_its_plan_holds(self, run, monkeypatch):
        publish(causal("qwen3_moe", **MIXTURE))
        spy = mock.Mock(wraps=quip_torch.quantize)
        monkeypatch.setattr("quip_torch.cli.quantize.quantize", spy)
        notes = run("quantize source -o out -c text.txt --sequences 2 --length 32").err
        shapes = [tuple(batch["input_ids"].shape) for batch in spy.call_args.args[1]]
        assert shapes == [(1, 32), (8, 4), (1, 32), (1, 32), (1, 32)]
        assert "will compile" in notes and "it routes tokens to experts" in notes

    def test_a_draft_head_is_kept(self, run):
        fields = {"layer_types": ["full_attention"], "shared_expert_intermediate_size": 64}
        dense = publish(causal("qwen3_next", **MIXTURE, **fields))
        head = {"mtp.fc.weight": torch.randn(64, 128), "mtp.norm.weight": torch.ones(64)}
        store(tensors_in("source") | head)
        notes = run(f"quantize source -o out {QUICK}").err
        assert "carried over as they are: mtp.fc.weight, mtp.norm.weight\n" in notes
        assert all(tensors_in("out")[name].equal(head[name]) for name in head)
        assert error_of(load(), dense) < 0.1

    def test_old_masks_in_a_pickled_checkpoint_are_named_and_left_out(self, run):
        model = publish(make_model())
        masks = {f"h.{layer}.attn.bias": torch.ones(1, 1, 64, 64).tril() for layer in (0, 1)}
        torch.save(model.transformer.state_dict() | masks, "source/pytorch_model.bin")
        Path("source/model.safetensors").unlink()
        assert "left out: h.*.attn.bias\n" in run(f"quantize source -o out {QUICK}").err
        assert not any(name.endswith(".attn.bias") for name in tensors_in("out"))

    def test_the_output_has_the_code_that_it_names(self, run):
        publish(causal())
        code = "import transformers\nclass Ferry(transformers.LlamaForCausalLM): pass\n"
        Path("source/modeling_ferry.py").write_text(code)
        configure(auto_map={"AutoModelForCausalLM": "modeling_ferry.Ferry"})
        run(f"quantize source -o out {QUICK}")
        assert "Ferry" in Path("out/config.json").read_text()
        assert Path("out/modeling_ferry.py").read_text() == code

    @pytest.mark.parametrize("seed", range(6))
    def test_every_tensor_and_file_is_in_the_output_or_named(self, run, seed):
        random = Random(seed)
        dense = [causal, make_model, lambda: multimodal("mistral3")][seed % 3]()
        publish(dense, max_shard_size=random.choice(["60KB", "1GB"]))
        parts = ["mtp.layers.0.fc", "v_head.summary", "model.layers.7.eh_proj", "draft", "score"]
        types = [torch.float32, torch.bfloat16, torch.float8_e4m3fn, torch.int64]
        extra = {
            f"{part}.weight": (9 * torch.rand(3, 5)).to(random.choice(types))
            for part in random.sample(parts, 3)
        }
        layer = random.choice([name for name in sorted(tensors_in("source")) if ".0." in name])
        stray = {f"{layer.rpartition('.')[0]}.old_mask": torch.ones(4)}
        shard = random.choice(sorted(Path("source").glob("*.safetensors")))
        save_file(load_file(shard) | extra | stray, "shard", {"format": "pt"})
        Path("shard").replace(shard)
        wanted = random.sample(["LICENSE", "a.pt.md", "x/y/z.py", "fig/é.png", "spiece.model"], 3)
        unwanted = ["pytorch_model.bin", "m.Q4.gguf", "onnx/m.onnx", "original/a.pth", ".git/HEAD"]
        unwanted = random.sample([*unwanted, "tf_model.h5.index.json", "x/.env"], 4)
        for name in wanted + unwanted:
            Path("source", name).parent.mkdir(parents=True, exist_ok=True)
            Path("source", name).write_bytes(random.randbytes(9))
        Path("source/dead").symlink_to("nowhere")

        run(f"quantize source -o out {QUICK}")
        report, saved = json.loads(Path("out/quip_report.json").read_text()), tensors_in("out")
        assert report["tensors_carried_over"] == sorted(extra)
        assert report["tensors_left_out"] == list(stray)
        for name, tensor in extra.items():
            assert saved[name].dtype == tensor.dtype and saved[name].float().equal(tensor.float())
        model = type(dense).from_pretrained("out")
        assert error_of(model, dense) < 0.1
        for name, tensor in dense.named_parameters():
            is_quantized = f"{name.removesuffix('.weight')}." in "\n".join(
                each for each in saved if each.endswith(".codes")
            )
            is_read_from_head = tensor is dense.get_output_embeddings().weight
            assert (
                is_quantized
                or is_read_from_head
                or name.endswith("bias")
                or saved[name].equal(tensor)
            )

        present = files_in(Path("out"))
        assert not set(unwanted) & set(present) and set(wanted) <= set(present)
        for name in files_in(Path("source")):
            if name in present and not name.startswith(("model", "config", "generation_config")):
                assert Path("out", name).read_bytes() == Path("source", name).read_bytes()
            elif name not in present and not name.startswith("model"):
                assert any(Path(name).is_relative_to(each) for each in report["files_left_out"])

    def test_of_a_name_on_the_hub_no_other_weights_are_downloaded(self, monkeypatch):
        def download(_, allow_patterns):
            asked.extend(
                huggingface_hub.utils.filter_repo_objects(names, allow_patterns=allow_patterns)
            )
            return "snapshot"

        names, asked = ["a [1].md", "model.safetensors", "onnx/config.json", "onnx/m.onnx"], []
        monkeypatch.setattr(huggingface_hub, "list_repo_files", lambda _: names)
        monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
        found = Companions.of("someone/model")
        assert found == (Path("snapshot"), asked, ["model.safetensors", "onnx"])
        assert asked == ["a [1].md"]


class TestOverwrite:
    @pytest.fixture(autouse=True)
    def earlier(self, here, run):
        publish(make_model())
        Path("source/README.md").write_text(PROSE, encoding="utf-8")
        run(f"quantize source -o out {QUICK}")

    @pytest.mark.parametrize(
        ("added", "line", "message"),
        [
            ("notes/mine.txt", "source", "only files that this command wrote, got notes/mine.txt"),
            ("sample.txt", "source -c out/sample.txt", "this command wrote, got sample.txt"),
            ("dense", "out/dense", "this command wrote, got dense/README.md"),
            ("", "source -c out/README.md", "--calibration must lie outside the output"),
        ],
    )
    def test_it_keeps_other_files_and_the_runs_own_inputs(self, run, added, line, message):
        if added == "dense":
            shutil.copytree("source", "out/dense")
        elif added:
            Path("out", added).parent.mkdir(exist_ok=True)
            Path("out", added).write_text(PROSE, encoding="utf-8")
        before = {name: Path("out", name).read_bytes() for name in files_in(Path("out"))}
        assert message in run(f"quantize {QUICK} {line} -o out --overwrite", status=1).err
        assert before == {name: Path("out", name).read_bytes() for name in files_in(Path("out"))}

    def test_without_a_list_it_replaces_only_what_transformers_saves(self, run):
        Path("out/quip_report.json").write_text("{}")
        assert "got README.md;" in run(f"quantize source -o out --overwrite {QUICK}", status=1).err
        Path("out/README.md").unlink()
        for _ in ("without a list", "with one"):
            run(f"quantize source -o out --overwrite {QUICK}")

    def test_an_output_inside_the_source_is_not_copied_into_itself(self, run):
        for _ in range(2):
            run(f"quantize source -o source/small --overwrite {QUICK}")
            assert files_in(Path("source/small")) == files_in(Path("out"))


class TestOwnFiles:
    def left_out(self):
        return json.loads(Path("out/quip_report.json").read_text())["files_left_out"]

    def test_what_is_private_stays_private(self, run):
        publish(causal())
        Path("secret").write_text("elsewhere")
        Path("source/NOTICE").symlink_to("../secret")
        Path("source/notes").write_text("mine")
        Path("source/notes").chmod(0o600)
        Path("source/alias").symlink_to("notes")
        shutil.copy("text.txt", "source")
        assert "NOTICE, text.txt" in run(f"quantize source -o out {QUICK} -c source/text.txt").err
        assert self.left_out() == ["NOTICE", "text.txt"]
        assert not {"NOTICE", "text.txt"} & set(files_in(Path("out")))
        assert {Path("out", name).stat().st_mode & 0o777 for name in ("notes", "alias")} == {0o600}

    @pytest.mark.parametrize(
        ("source", "store", "left_out"),
        [("hub/snapshots/abc", "hub/blobs", False), ("linked", "elsewhere", True)],
    )
    def test_a_folder_of_links_gives_a_model_with_a_tokenizer(self, run, source, store, left_out):
        publish(causal())
        Path("source/LICENSE").write_text("terms")
        Path(source).mkdir(parents=True)
        for file in Path("source").rename(store).iterdir():
            Path(source, file.name).symlink_to(file.resolve())
        run(f"quantize {source} -o out {QUICK}")
        assert ("LICENSE" in self.left_out()) == left_out != Path("out/LICENSE").exists()
        assert run("generate out The --tokens 3").out.startswith("The")

    def test_a_file_that_goes_during_the_run_is_named(self, run, monkeypatch):
        def delete_first(*arguments, save=saving.save):
            Path("source/train.log").unlink()
            save(*arguments)

        publish(causal())
        Path("source/train.log").touch()
        monkeypatch.setattr(saving, "save", delete_first)
        assert "train.log has gone" in run(f"quantize source -o out {QUICK}").err
        assert self.left_out() == ["train.log"]

    def test_the_index_of_shards_counts_as_read(self, run):
        publish(causal(), max_shard_size="50KB")
        run(f"quantize source -o out {QUICK}")
        assert self.left_out() == []

    def test_torchs_old_format_is_read(self, run):
        dense = publish(causal())
        Path("source/model.safetensors").unlink()
        old = {"_use_new_zipfile_serialization": False}
        torch.save(dense.state_dict(), "source/pytorch_model.bin", **old)
        run(f"quantize source -o out {QUICK}")
        assert error_of(load(), dense) < 0.05
