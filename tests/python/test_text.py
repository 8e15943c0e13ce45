"""Text files as people save them, and the windows cut from their tokens."""

import codecs
import os

import pytest
import torch
from quip_torch import text
from quip_torch.language.data.files import MAX_BYTES
from quip_torch.language.language_model import encoder, start_tokens
from tiny_language_model import PROSE, make_tokenizer


@pytest.fixture(scope="module")
def encode():
    return encoder(make_tokenizer())


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        ("", "utf-8"),
        *(("\ufeff", f"utf-{form}") for form in ("8", "16-le", "16-be", "32-le", "32-be")),
    ],
)
def test_reads_any_marked_encoding(tmp_path, mark, encoding, line_end):
    path = tmp_path / "text"
    path.write_bytes((mark + PROSE.replace("\n", line_end)).encode(encoding))
    assert text.read_text(path) == PROSE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (codecs.BOM_UTF8 + b" \r\n", "is empty"),
        (b"Hi", "too short: a perplexity needs 32 tokens, got 2"),
        ("one\r\ncafé".encode("cp1252"), "not UTF-8: line 2 has the byte 0xE9.*Windows-1252"),
        ("café".encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        ("café".encode("utf-16")[:-1], "not UTF-16-LE: line 1"),
        (b"PK\3\4\0\0\xff", "not plain text"),
        (b'{"text": "a"}\n\n{"text": "b', "line 3: JSON must be valid; Unterminated string"),
        (b'{"text": "a"}\n[1]', r"line 2: a record must be an object, got \[1\]"),
        (b'{"body": "a"}', r'line 1: no field "text"; the record has \["body"\]'),
        (b'{"text": null}', 'has no text under "text"'),
        (b'{"text": 7}', 'line 1: "text" must be a string, got 7'),
        (rb'{"text": "\ud83d"}', "line 1: .*surrogates not allowed"),
    ],
)
def test_names_what_is_wrong(tmp_path, encode, content, message):
    (tmp_path / "text").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        text.read_tokens(tmp_path / "text", encode)


def test_composes_accents(tmp_path):
    (tmp_path / "text").write_bytes("cafe\u0301".encode())
    assert text.read_text(tmp_path / "text") == "caf\u00e9"


def test_refuses_a_folder_and_a_huge_file(tmp_path):
    with pytest.raises(ValueError, match="Is a directory"):
        text.read_text(tmp_path)
    (tmp_path / "huge").touch()
    os.truncate(tmp_path / "huge", MAX_BYTES + 1)
    with pytest.raises(ValueError, match="over 32 MB"):
        text.read_text(tmp_path / "huge")


@pytest.mark.parametrize("name", ["data.jsonl", "no-suffix"])
def test_joins_the_records_of_json_lines(tmp_path, name):
    content = '\r\n{"body": "one\u2028é"}\r\n \r\n\ufeff{"id": 2, "body": "two\\n"}'
    (tmp_path / name).write_bytes(content.encode("utf-16"))
    assert text.read_corpus(tmp_path / name, "body") == "one\u2028é\n\ntwo\n"


def test_text_that_opens_with_a_brace_stays_text(tmp_path):
    (tmp_path / "text").write_text("{{Infobox}}\nA page.")
    assert text.read_corpus(tmp_path / "text") == "{{Infobox}}\nA page."


def test_pieces_give_the_tokens_of_the_whole(encode, monkeypatch):
    monkeypatch.setattr(text, "PIECE_CHARACTERS", 1)
    assert text.tokenize(PROSE + "\n\n end", encode).tolist() == encode(PROSE + "\n\n end")


@pytest.mark.parametrize(
    ("length", "count", "start", "expected"),
    [
        (3, 0, [], [[0, 1, 2], [3, 4, 5], [6, 7, 8]]),
        (2, 2, [], [[0, 1], [4, 5]]),
        (5, 9, [], [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]),
        (5, 0, [99], [[99, 0, 1, 2, 3], [99, 4, 5, 6, 7]]),
        (64, 0, [], [[*range(10)]]),
    ],
)
def test_cuts_evenly_spaced_windows(length, count, start, expected):
    assert text.cut_windows(torch.arange(10), length, count, start).tolist() == expected


def test_a_start_token_counts_only_if_the_tokenizer_adds_it():
    assert start_tokens(make_tokenizer()) == []
    assert start_tokens(make_tokenizer(adds_start=True)) == [0]
