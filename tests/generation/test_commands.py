"""`quip-torch generate` and `chat`, with a compiled step."""

import io
from unittest import mock

import pytest
import torch
from families import INT8_ERROR, VOCABULARY, eager_model, letters, worst_error
from quip_torch import cli
from quip_torch.cli import chat, generate
from quip_torch.library import ops
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast


def test_generate_compiles_if_asked_and_then_uses_the_cache(tmp_path, monkeypatch, capsys):
    eager_model().save_pretrained(tmp_path)
    words = Tokenizer(models.WordLevel({f"w{index}": index for index in range(VOCABULARY)}, "w0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(tmp_path)
    steps = mock.Mock(wraps=ops._append_tokens)
    monkeypatch.setattr(ops, "_append_tokens", steps)

    def run(*flags):
        steps.reset_mock()
        assert cli.main(["generate", str(tmp_path), "w1 w2", "--tokens=9", *flags]) == 0
        assert len(capsys.readouterr().out.split()) == 11
        return steps.call_count >= 9

    assert [run("--compile"), run(), run("--no-compile")] == [True, True, False]
    monkeypatch.setenv("QUIP_CACHE", str(tmp_path / "empty"))
    assert not run()


@pytest.mark.parametrize("flag", ["--compile", "--no-compile"])
@pytest.mark.parametrize("rewrites_answers", [False, True])
def test_chat_goes_on_from_its_cache(flag, rewrites_answers, tmp_path, monkeypatch, capsys):
    model, tokenizer = eager_model(), letters()
    if rewrites_answers:
        tokenizer.chat_template = tokenizer.chat_template.replace("content", "content[:-2]")
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    cached, errors = [], []

    def write(own, prompt, *arguments, **options):
        cached.append(options["cache"].get_seq_length() if "cache" in options else 0)
        output = generate.write(own, prompt, *arguments, output_logits=True, **options)
        errors.append(worst_error(model, output.sequences, torch.cat(output.logits)))
        return output

    monkeypatch.setattr(chat, "write", write)
    monkeypatch.setattr("sys.stdin", io.StringIO("Why is the sky blue?\nWhy?\nHow?\n"))
    assert cli.main(["chat", str(tmp_path), "--tokens=6", flag]) == 0, capsys.readouterr().err
    assert cached == ([0, 23, 31] if rewrites_answers else [0, 26, 38])
    assert max(errors) < INT8_ERROR
