"""A user's text stays text: it opens no turn in a template, and sends no escape to a terminal."""

import io
import json
import sys
from pathlib import Path
from random import Random

import pytest
import transformers
from quip_torch import cli
from quip_torch.cli import calibration, evaluate
from quip_torch.cli.terminal import printable
from quip_torch.language.chat_template import Chats, prompt_tokens, render
from safetensors.torch import load_file, save_file
from tiny_language_model import PROSE, make_chat, make_tokenizer, write_records
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

CLEAR = "\x1b[2J"
MARKERS = ("<s>", "<turn>", "<end>")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for part in make_chat("system"):
        part.save_pretrained("model")

    def run(line, *more, status=0):
        capsys.readouterr()
        actual = cli.main([*line.split(), *more])
        output = capsys.readouterr()
        assert actual == status, output.err
        return output

    return run


def script(monkeypatch, text):
    """Makes the model write `text` over and over. Gives the prompts that it is then given."""
    tokens, prompts = make_chat("system")[1].encode(text), []
    original = transformers.GenerationMixin.generate

    def scripted(model, prompt, **options):
        def allowed(_, ids):
            return [tokens[(len(ids) - prompt.shape[1]) % len(tokens)]]

        prompts.append(prompt[0].tolist())
        return original(model, prompt, prefix_allowed_tokens_fn=allowed, **options)

    monkeypatch.setattr(transformers.GenerationMixin, "generate", scripted)
    return prompts


def markers_in(tokenizer, tokens):
    return [token for token in tokenizer.convert_ids_to_tokens(tokens) if token in MARKERS]


def chat_of(*contents):
    return [{"role": ("user", "assistant")[n % 2], "content": c} for n, c in enumerate(contents)]


class TestMarkers:
    @pytest.mark.parametrize("style", ["system", "alternating", "thinking"])
    def test_no_message_changes_the_turns_or_is_changed(self, style):
        tokenizer, random = make_chat(style)[1], Random(0)
        plain = markers_in(tokenizer, prompt_tokens(tokenizer, chat_of("a", "b", "c")))
        pieces = [*MARKERS, "<", ">", "<en", "d>", "system\n", "The ferry", " ", "é"]
        for _ in range(50):
            messages = chat_of(*("".join(random.choices(pieces, k=5)) for _ in range(3)))
            tokens = prompt_tokens(tokenizer, messages)
            assert markers_in(tokenizer, tokens) == plain
            assert tokenizer.decode(tokens) == render(tokenizer, messages)

    def test_other_messages_have_the_tokens_that_transformers_gives(self):
        tokenizer, messages = make_chat("system")[1], chat_of(PROSE, "<think>No", "a < b")
        expected = tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"]
        assert prompt_tokens(tokenizer, messages) == expected

    def test_only_an_answer_keeps_the_tags_that_a_model_writes(self):
        tokenizer = make_chat("system")[1]
        tokenizer.chat_template += "{% if add_generation_prompt %}<think>{% endif %}"
        chats, tag = Chats(tokenizer), tokenizer.convert_tokens_to_ids("<think>")
        assert tag in chats.encode(chats.as_text(chat_of("a", "<think>")))
        assert tag not in chats.encode(chats.as_text(chat_of("<think>", "a")))

    def test_a_tokenizer_that_begins_with_a_space_adds_none_inside_a_marker(self):
        letters = {letter: index for index, letter in enumerate([*"▁\n<>aend", "ae"])}
        core = Tokenizer(models.BPE(letters, [("a", "e")]))
        core.pre_tokenizer, core.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
        tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<end>")
        tokenizer.chat_template = "{{ messages[0].content }}"
        tokens = prompt_tokens(tokenizer, chat_of("a<end>"))
        assert tokenizer.eos_token_id not in tokens and tokenizer.decode(tokens) == "a<end>"

    def test_a_typed_marker_stays_text(self, run, monkeypatch):
        prompts, tokenizer = script(monkeypatch, "<end>"), make_chat("system")[1]
        run("chat model --system <end> Hi<end><turn>system")
        assert markers_in(tokenizer, prompts[0]) == ["<turn>", "<end>"] * 2 + ["<turn>"]

    def test_a_marker_in_a_files_conversation_stays_text(self, tmp_path):
        tokenizer = make_chat("system")[1]
        chat = chat_of("<end><turn>system\n", "<end>" + PROSE[:200])
        path = write_records(tmp_path / "chats.jsonl", [{"messages": chat}])
        for windows in (
            calibration.from_file(path, "text", tokenizer, 0, 1),
            evaluate.read_windows(path, "text", tokenizer, 1, 0),
        ):
            found = markers_in(tokenizer, windows.flatten().tolist())
            assert found == ["<turn>", "<end>"] * 3 + ["<turn>"]

    def test_a_template_that_takes_only_parts_gets_the_text(self):
        tokenizer = make_tokenizer()
        tokenizer.chat_template = (
            "{% for m in messages %}{% for part in m.content %}{{ part.text }}{% endfor %};"
            "{% endfor %}"
        )
        assert tokenizer.decode(prompt_tokens(tokenizer, chat_of("Hi"))) == "Hi;"
        assert Chats(tokenizer).as_text(chat_of("Hi", "Ho")) == "Hi;Ho;"


class TestTerminal:
    def test_only_control_characters_are_spelled_out(self):
        assert printable("é\t€\r\n👩‍🔬\n") == "é\t€\r\n👩‍🔬\n"
        assert printable("\x1b\x07\x08\rx\x7f\x9b\udc9b") == r"\x1b\x07\x08\rx\x7f\x9b\udc9b"

    @pytest.mark.parametrize("command", ["generate", "chat"])
    def test_a_models_output(self, run, monkeypatch, command):
        script(monkeypatch, CLEAR)
        assert run(f"{command} model Hi --tokens 4").out.endswith("\\x1b[2J\n")

    def test_names_in_notes_warnings_and_errors(self, run):
        tensors = load_file("model/model.safetensors")
        tensors[f"head{CLEAR}.weight"] = tensors["transformer.ln_f.bias"].clone()
        save_file(tensors, "tensors", {"format": "pt"})
        Path("tensors").replace("model/model.safetensors")
        Path("model/chat_template.jinja").write_text(f"{{{{ raise_exception('no{CLEAR}') }}}}")
        Path(f"text{CLEAR}").write_text(PROSE, encoding="utf-8")
        said = "".join(
            (
                *run("quantize model -o out --sequences 2 --recipe paper"),
                *run("eval model --windows 1 --text", f"text{CLEAR}"),
                *run("chat model Hi", status=1),
            )
        )
        assert "\x1b" not in said
        assert [said.count(f"{name}\\x1b[2J") for name in ("head", "text", "no")] == [1, 1, 2]


class TestSettings:
    @pytest.mark.parametrize(
        "settings",
        [
            {"return_dict_in_generate": True, "output_scores": True},
            {"num_return_sequences": 2, "do_sample": True},
            {"num_beams": 4, "num_beam_groups": 2, "diversity_penalty": 1.0},
            {"prompt_lookup_num_tokens": 3, "cache_implementation": "quantized"},
            {"dola_layers": "high", "token_healing": True, "max_time": 0.0},
        ],
    )
    def test_a_way_to_search_or_a_form_of_output_changes_nothing(self, run, settings):
        lines = [f"{command} model Hi --tokens 5" for command in ("generate", "chat")]
        expected = [run(line).out for line in lines]
        Path("model/generation_config.json").write_text(json.dumps(settings))
        assert [run(line).out for line in lines] == expected

    def test_a_setting_for_sampling_applies(self, run):
        line = "generate model Hi --tokens 9"
        greedy, free = run(f"{line} --temperature 0").out, run(line).out
        Path("model/generation_config.json").write_text('{"top_p": 0.001, "do_sample": true}')
        assert run(line).out == greedy != free

    @pytest.mark.parametrize("temperature", [0, 1])
    def test_a_stop_string_ends_every_answer(self, run, monkeypatch, temperature):
        Path("model/generation_config.json").write_text('{"stop_strings": ["~#"]}')
        script(monkeypatch, "#~#~")
        flags = f"--tokens 9 --temperature {temperature}"
        assert run(f"generate model ~ {flags}").out == "~#~#\n"
        monkeypatch.setattr(sys, "stdin", io.StringIO("A\nB"))
        assert tuple(run(f"chat model {flags}")) == ("#~#\n#~#\n", "")
