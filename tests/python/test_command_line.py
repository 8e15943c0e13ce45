"""The quip-torch command, run in this process on a tiny random model."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import quip_torch
import torch
import transformers
from nets import is_unchanged, snapshot
from quip_torch import cli, evaluation
from quip_torch.cli import chat
from quip_torch.cli.companions import Companions
from quip_torch.cli.models import Source
from quip_torch.cli.terminal import printable
from tiny_language_model import (
    CONTEXT,
    PROSE,
    make_chat,
    make_model,
    make_tokenizer,
    save_model,
    write_records,
    write_tasks,
)

QUICK = "--calibration text.txt --sequences 2 --recipe paper"


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    dense = save_model(folder / "dense")
    assert cli.main(["quantize", str(dense), "-o", str(folder / "quantized"), "--bits=4"]) == 0

    for style in ("system", "alternating"):
        for part in make_chat(style):
            part.save_pretrained(folder / style)

    transformers.BertConfig().save_pretrained(folder / "bert")
    transformers.BartConfig().save_pretrained(folder / "bart")
    make_model().save_pretrained(folder / "no-tokenizer")
    make_tokenizer(size=300).save_pretrained(save_model(folder / "other-tokenizer"))
    os.truncate(save_model(folder / "cut-short") / "model.safetensors", 9000)
    make_model().config.from_pretrained(dense, n_layer=3).save_pretrained(
        save_model(folder / "lacking")
    )
    return folder


@pytest.fixture(autouse=True)
def here(models, tmp_path, monkeypatch):
    """A working folder with the models and a text in it."""
    monkeypatch.chdir(tmp_path)
    for model in models.iterdir():
        Path(model.name).symlink_to(model)
    Path("text.txt").write_text(PROSE, encoding="utf-8")


@pytest.fixture
def run(capsys):
    def run(line, *more, status=0):
        capsys.readouterr()
        try:
            actual = cli.main([*line.split(), *more])
        except SystemExit as stop:
            actual = stop.code
        output = capsys.readouterr()
        assert actual == status, output.err
        return output

    return run


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def load(folder):
    return transformers.AutoModelForCausalLM.from_pretrained(folder)


class TestQuantize:
    def test_writes_a_folder_that_transformers_loads(self):
        assert isinstance(load("quantized").transformer.h[1].mlp.c_fc, quip_torch.QuIPLinear)
        tokenizer = transformers.AutoTokenizer.from_pretrained("quantized")
        assert tokenizer.encode(PROSE) == make_tokenizer().encode(PROSE)

    def test_passes_the_options_on(self, run):
        options = "--bits 3 --skip lm_head --layer-bits *.mlp=4 --set damping=0.5"
        output = run(f"quantize dense -o new/out {QUICK} {options}")
        rows = json.loads(Path("new/out/quip_report.json").read_text())["layers"]
        widths = {row["name"].split("h.1.")[-1]: (row["bits"], row["damping"]) for row in rows}
        assert widths["attn.c_attn"] == (3, 0.5)
        assert widths["mlp.c_fc"] == (4, 0.5)
        assert not isinstance(load("new/out").lm_head, quip_torch.QuIPLinear)
        assert "transformer.h.1.mlp.c_fc" in output.out

    def test_any_form_of_the_text_gives_the_same_model(self, run):
        run(f"quantize dense -o clean {QUICK}")
        Path("windows.txt").write_bytes(f"\n{PROSE}".replace("\n", "\r\n\r\n").encode("utf-16"))
        write_records(Path("lines.jsonl"), [{"body": line} for line in PROSE.splitlines()])
        for name in ("windows.txt", "lines.jsonl"):
            run(f"quantize dense -o out --overwrite {QUICK} --calibration {name} --field body")
            assert files("out") == files("clean")
        run(f"quantize dense -o out --overwrite {QUICK} --seed 1")
        assert files("out") != files("clean")

    def test_without_a_text_it_calibrates_on_sample_batches(self, run):
        run("quantize system -o out --seed 3")
        model, tokenizer = load("system"), transformers.AutoTokenizer.from_pretrained("system")
        batches = quip_torch.sample_batches(model, tokenizer, sequences=26, seed=3)
        quip_torch.quantize(model, batches, held_out=2, seed=3, layers="all", skip=["*.wpe"])
        assert is_unchanged(load("out"), snapshot(model))
        assert run("chat out Hi --tokens 3").out.strip()

    @pytest.mark.parametrize("text", ["", "-c text.txt"])
    def test_a_work_folder_serves_another_number_of_tuning_steps(self, run, text):
        command = f"quantize dense -o out --overwrite {text} --sequences 2 --recipe best"
        written = []
        for steps in (3, 5):
            run(f"{command} --work-folder work --set tune_steps={steps}")
            written.append({path: path.stat().st_mtime_ns for path in Path("work").iterdir()})
        del written[0][Path("work/tuning.safetensors")], written[1][Path("work/tuning.safetensors")]
        assert written[0].items() <= written[1].items()
        assert all("samples" in path.name for path in written[1].keys() - written[0])

    def test_says_when_the_text_runs_out(self, run):
        notes = run(f"quantize dense -o out {QUICK} --sequences 900").err
        assert "of 900 sequences" in notes
        assert notes.splitlines()[-1].startswith("No verdict: no sequence was held out.")

    @pytest.mark.parametrize(
        ("more", "total", "held"),
        [
            ("", 6, 2),
            ("--set held_out=1", 4, 1),
            ("--recipe best --set tune_steps=0", 6, 2),
            ("--recipe best --set tune_steps=7", 9, 2),
            ("--recipe best --set tune_steps=7 --set tune_seconds=0", 6, 2),
            ("--recipe best --set tune_steps=7 --set tune_batches=1", 6, 2),
        ],
    )
    def test_ends_with_a_verdict_on_held_out_sequences(self, run, more, total, held):
        notes = run(f"quantize dense -o out -c text.txt --sequences 4 {more}").err
        quality = json.loads(Path("out/quip_report.json").read_text())["held_out"]
        assert f"on {total} x {CONTEXT} tokens" in notes
        assert quality["batches"] == held
        assert f"KL divergence of {quality['divergence']:.3f} on {held} " in notes.splitlines()[-1]
        assert " of text.txt, which" in notes.splitlines()[-1]

    def test_an_emulated_type_calibrates_in_float32_and_is_saved_as_it_was(self, run):
        model = load("dense").half()
        model.save_pretrained("half")
        make_tokenizer().save_pretrained("half")
        for dtype in ("auto", "float32", "float16"):
            run(f"quantize half -o {dtype} {QUICK} --dtype {dtype}")
        auto, wide, narrow = map(load, ("auto", "float32", "float16"))
        assert {parameter.dtype for parameter in auto.parameters()} == {torch.float16}
        assert auto.transformer.wpe.weight.equal(model.transformer.wpe.weight)
        assert auto.lm_head.codes.equal(wide.lm_head.codes)
        assert auto.lm_head.out_bias.equal(wide.lm_head.out_bias)
        assert not auto.lm_head.out_bias.equal(narrow.lm_head.out_bias)
        rows = json.loads(Path("auto/quip_report.json").read_text())["layers"]
        (positions,) = (row for row in rows if "wpe" in row["name"])
        assert positions["bytes"] == auto.transformer.wpe.weight.nbytes

    @pytest.mark.parametrize(
        ("fail", "status"),
        [
            (lambda: signal.raise_signal(signal.SIGINT), 130),
            (lambda: signal.raise_signal(signal.SIGTERM), 143),
            (lambda: signal.raise_signal(signal.SIGHUP), 129),
            (lambda: Path("text.txt/file").touch(), 1),
        ],
    )
    def test_a_failure_keeps_the_old_folder(self, run, monkeypatch, tmp_path_factory, fail, status):
        shutil.copytree("quantized", "out")
        before = sorted(os.listdir())
        # The other files are copied after the weights are saved.
        monkeypatch.setattr(Companions, "copy_to", lambda *_: fail())
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path_factory.mktemp("temporary")))
        run(f"quantize dense -o out --overwrite {QUICK}", status=status)
        assert files("out") == files("quantized")
        assert sorted(os.listdir()) == before

    @pytest.mark.parametrize("fault", ["disk", "tokenizer", "output"])
    def test_a_finished_run_outlives_a_failed_save(self, run, monkeypatch, tmp_path, fault):
        def save(_, folder):
            if fault == "output":
                Path("out").mkdir()
                Path("out/notes.txt").touch()
            elif fault == "tokenizer" or "quip-partial" in str(folder):
                raise OSError("No space left on device")

        monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
        monkeypatch.setattr(Companions, "copy_to", save)
        error = run(f"quantize dense -o out {QUICK}", status=1).err.splitlines()[-1]
        (kept,) = tmp_path.glob("quip-rescued-*")
        assert str(kept) in error and ("other files" if fault == "output" else "No space") in error
        if fault == "tokenizer":
            model = quip_torch.load(make_model(), kept / "model.safetensors")
        else:
            model = load(kept)
        assert isinstance(model.lm_head, quip_torch.QuIPLinear)

    def test_odd_settings_a_dangling_link_and_the_umask(self, run):
        shutil.copytree("dense", "odd")
        Path("odd/generation_config.json").write_text('{"temperature": 0.6, "do_sample": false}')
        Path("out").symlink_to("elsewhere")
        usual = os.umask(0o027)
        try:
            run(f"quantize odd -o out {QUICK}")
        finally:
            os.umask(usual)
        assert Path("out").is_symlink() and load("elsewhere").generation_config.temperature == 0.6
        assert {path.stat().st_mode & 0o777 for path in Path("out").iterdir()} == {0o640}

    def test_calibrates_on_chats_and_on_a_column(self, run):
        turns = [{"role": role, "content": PROSE} for role in ("user", "assistant")]
        Path("chats.json").write_text(json.dumps([{"messages": turns}]))
        run("quantize alternating -o chats -c chats.json --sequences 2")
        Path("chats.json").write_text(json.dumps([{"messages": turns[::-1]}]))
        error = run("quantize alternating -o out -c chats.json", status=1).err
        assert "the chat template must accept each chat" in error and "must alternate" in error

        rows = [f"{n}\t{line}\n" for n, line in enumerate(["body", *PROSE.splitlines()])]
        Path("rows.tsv").write_text("".join(rows), encoding="utf-8")
        run("quantize dense -o column -c rows.tsv --field body --sequences 2")
        run("quantize dense -o plain -c text.txt --sequences 2")
        assert files("column")["model.safetensors"] == files("plain")["model.safetensors"]

    def test_a_folder_with_an_adapter_is_refused(self, run):
        shutil.copytree("dense", "tuned")
        Path("tuned/adapter_config.json").write_text("{}")
        for _ in ("beside the weights", "alone"):
            assert "must be merged first" in run("quantize tuned -o out", status=1).err
            Path("tuned/config.json").unlink(missing_ok=True)


def test_temperature_0_takes_the_likeliest_token_whatever_the_folder_says(run):
    shutil.copytree("dense", "penalized")
    settings = {"repetition_penalty": 50.0, "no_repeat_ngram_size": 1, "do_sample": True}
    Path("penalized/generation_config.json").write_text(json.dumps(settings))
    line = "generate {} The --temperature 0 --tokens 40"
    assert run(line.format("penalized")).out == run(line.format("dense")).out


def test_the_version_is_the_packages(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"quip-torch {metadata.version('quip-torch')}\n"


class TestEval:
    def test_refuses_a_model_that_sees_later_tokens(self, run):
        model = make_model("gemma2")
        model.config.is_causal = False
        model.save_pretrained("both-ways")
        make_tokenizer().save_pretrained("both-ways")
        assert "must be causal" in run("eval both-ways --text text.txt", status=1).err

    def test_scores_beside_the_dense_model(self, run, tmp_path):
        line = "eval quantized --dense dense --text text.txt --length 40 --questions 3"
        results = json.loads(run(line, "--json", *write_tasks(tmp_path)).out)
        tokens = torch.tensor(make_tokenizer().encode(PROSE))
        windows = tokens[: len(tokens) // 40 * 40].view(-1, 40)
        scores = results["text"]
        assert (scores["windows"], scores["length"]) == windows.shape
        for name, folder in (("perplexity", "quantized"), ("dense_perplexity", "dense")):
            expected = load(folder)(windows, labels=windows).loss.exp().item()
            assert scores[name]["value"] == pytest.approx(expected, rel=1e-2)
        unrelated = evaluation.compare(make_model(seed=1), make_model(), windows).divergence
        assert 0 < scores["divergence"]["value"] < unrelated.value / 5
        assert results["piqa"]["questions"] == 3
        assert {"accuracy", "dense_normalized_accuracy"} < results["arc_easy"].keys()

        table = run(line, *write_tasks(tmp_path)).out
        assert f"{scores['perplexity']['value']:.2f} ± " in table
        assert f"dense {results['lambada']['dense_perplexity']['value']:.2f} ± " in table

    def test_says_that_blank_lines_are_scored(self, run):
        assert "blank" not in run("eval dense --text text.txt --windows 1").err
        Path("text.txt").write_text(f"{PROSE}\n \n{PROSE}", encoding="utf-8")
        output = run("eval dense --text text.txt --windows 1 --json")
        assert "2 blank lines" in output.err
        assert json.loads(output.out)["text"]["perplexity"]["error"] is None


class TestGenerate:
    def test_writes_the_likeliest_tokens(self, run):
        tokenizer, model = make_tokenizer(), load("quantized")
        prompt = torch.tensor([tokenizer.encode("The ferry")])
        expected = tokenizer.decode(model.generate(prompt, max_new_tokens=6)[0])
        output = run("generate quantized --tokens 6 --temperature 0", "The ferry")
        assert output.out == printable(expected) + "\n"

    def test_is_seeded(self, run):
        first, again, other = (run(f"generate dense The --tokens 9 --seed {n}") for n in (1, 1, 2))
        assert first.out == again.out != other.out


class TestChat:
    @pytest.fixture
    def prompts(self, monkeypatch):
        """What the model was given. Whatever that is, it answers "late" and ends its turn."""
        seen, (_, tokenizer) = [], make_chat("system")

        def write(model, prompt, *arguments, **options):
            seen.append(tokenizer.decode(prompt))
            script = tokenizer.encode("late<end>~~~")
            options["prefix_allowed_tokens_fn"] = lambda _, ids: [script[len(ids) - len(prompt)]]
            return original(model, prompt, *arguments, **options)

        original = chat.write
        monkeypatch.setattr(chat, "write", write)
        return seen

    def test_answers_a_prompt_through_the_template(self, run):
        model, tokenizer = make_chat("system")
        messages = [{"role": "system", "content": "No"}, {"role": "user", "content": "Café?"}]
        inputs = tokenizer.apply_chat_template(messages, return_tensors="pt", return_dict=True)
        answer = model.generate(**inputs, max_new_tokens=6)[0, -6:]
        output = run("chat system --tokens 6 --temperature 0 --system No Café?")
        assert output.out == printable(tokenizer.decode(answer)) + "\n"
        assert "--tokens cut the answer short at 6 tokens" in output.err

    def test_an_answer_stops_at_the_end_of_the_context(self, run):
        assert "the end of the context cut the answer short" in run("chat system Hi").err

    def test_each_piped_line_is_a_turn(self, run, prompts, monkeypatch):
        monkeypatch.setattr(sys, "stdin", io.StringIO("\ufeffA\r\n\nB"))
        assert tuple(run("chat alternating --tokens 9")) == ("late\nlate\n", "")
        assert prompts[1] == "<s><turn>u\nA<end><turn>a\nlate<end><turn>u\nB<end><turn>a\n"

    def test_a_full_context_loses_the_earliest_turns(self, run, prompts, monkeypatch):
        monkeypatch.setattr(sys, "stdin", io.StringIO("\n".join("ABCDEFGH")))
        output = run("chat alternating --tokens 9")
        assert output.out == "late\n" * 8 and "earliest turns are forgotten" in output.err
        assert "A" not in prompts[-1] and "G" in prompts[-1] and "H" in prompts[-1]

    def test_a_terminal_goes_on_after_a_refusal_until_ctrl_d(self, run, prompts, monkeypatch):
        keyboard, terminal = os.openpty()
        os.write(keyboard, b"A\n" + b"~" * CONTEXT + b"\nB\n\x04")
        with open(keyboard), open(terminal) as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            output = run("chat alternating --tokens 9")
        assert output.out == "> late\n> > late\n> \n"
        assert "note: the prompt must be shorter than the context" in output.err
        assert "A" in prompts[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("quantize dense -o out --recipe nice", "recipe"),
        ("quantize dense -o out --set dampin=1", "dampin"),
        ("quantize dense -o out --set damping=-1", "damping"),
        ("quantize dense -o out --set head-bits=3", "use --head-bits"),
        ("quantize dense -o out --length 65", f"within the context of {CONTEXT}, got 65"),
        ("quantize dense -o text.txt", "cannot write the output text.txt: Not a directory"),
        ("quantize dense -o text.txt/out", "cannot write the output text.txt/out: Not a dir"),
        ("quantize dense -o dense --overwrite", "holds other files"),
        ("quantize dense -o quantized", "pass --overwrite"),
        ("quantize quantized -o out", "already quantized"),
        ("quantize dense -o out --calibration missing", "missing: No such file"),
        ("quantize dense -o out --calibration empty", "empty is empty"),
        ("quantize dense -o out --calibration short", f"one sequence needs {CONTEXT} tokens"),
        ("quantize dense -o out --calibration legacy", "Windows-1252"),
        ("quantize bert -o out", "must be a causal language model, got bert"),
        ("quantize bart -o out", "must be a causal language model, got bart"),
        ("quantize no-tokenizer -o out", "tokenizer"),
        ("quantize ./missing -o out", "the folder ./missing does not exist"),
        ("quantize . -o out", "it has no config.json"),
        ("quantize text.txt -o out", "got a file"),
        ("eval dense", "name something to score on"),
        ("eval dense --text short", "too short"),
        ("eval dense --text text.txt --dense other-tokenizer", "another vocabulary"),
        ("eval dense --text text.txt --piqa text.txt", "text.txt, line 1: JSON must be valid"),
        ("generate dense The --tokens 64", f"must fit the context of {CONTEXT}"),
        ("chat dense Hi", "has no chat template; quip-torch generate"),
        ("chat alternating --system No", "refuses the conversation: roles must alternate"),
        (f"chat system {'~' * CONTEXT}", f"must be shorter than the context of {CONTEXT} tokens"),
        ("chat system caf\udce9", "the prompt is not UTF-8, from character 4"),
    ],
)
def test_refuses_before_the_weights_load(run, monkeypatch, line, message):
    for name, content in {"empty": b"", "short": b"Hi.", "legacy": b"caf\xe9"}.items():
        Path(name).write_bytes(content)
    before = sorted(os.listdir())
    monkeypatch.setattr(Source, "load", lambda *_: pytest.fail("loaded the weights"))
    (error,) = run(line, status=1).err.splitlines()
    assert error.startswith("quip-torch: ") and message in error
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("quantize dense -o out --bits two", 2, "--bits: invalid float value"),
        ("quantize dense -o out --work-folder out/w", 1, "must lie outside the output, got out/w"),
        ("quantize dense -o out --bits 5", 1, "bits must be 2, 3, 4, 6 or 8, got 5"),
        ("quantize dense -o out --sequences 0", 2, "--sequences: must be a whole number from 1"),
        ("quantize dense -o out --layer-bits 3", 2, "must be NAME=VALUE, got '3'"),
        ("generate dense The --temperature nan", 2, "must be 0, or from 0.01 to 100"),
        ("generate dense The --tokens 1 --device abacus", 1, "--device abacus cannot be used"),
        ("generate cut-short The --tokens 1", 1, "cannot load the weights of cut-short"),
        ("generate lacking The --tokens 1", 1, "lacks 12 of its weights"),
    ],
)
def test_an_error_is_one_line(run, line, status, message):
    (error,) = run(line, status=status).err.splitlines()
    assert message in error


def test_help_does_not_wait_for_transformers():
    command = [sys.executable, "-X", "importtime", "-m", "quip_torch", "quantize", "--help"]
    environment = os.environ | {"PYTHONPATH": str(Path(quip_torch.__file__).parents[1])}
    result = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    assert "--calibration FILE" in result.stdout
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "quip_torch.cli" in imported and "transformers" not in imported
