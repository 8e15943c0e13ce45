"""Data sets in the formats and dialects in which they are published."""

import bz2
import csv
import gzip
import io
import json
import lzma
import subprocess
import sys

import duckdb
import pyarrow
import pytest
from pyarrow import parquet
from quip_torch import text
from quip_torch.language.chat_template import Chats
from quip_torch.language.data import database, documents, files, records
from tiny_language_model import make_chat

TEXTS = ['"Late", she said;\tagain | again', "Two\nlines, café", "Plain."]
RECORDS = [{"id": n, "text": each, "label": n % 2} for n, each in enumerate(TEXTS)]
CHAT = [{"role": "user", "content": "When?"}, {"role": "assistant", "content": "At nine."}]


def table(**dialect):
    writer = csv.DictWriter(file := io.StringIO(), RECORDS[0], **dialect)
    writer.writeheader()
    writer.writerows(RECORDS)
    return file.getvalue()


def columnar(rows, **options):
    parquet.write_table(pyarrow.Table.from_pylist(rows), file := io.BytesIO(), **options)
    return file.getvalue()


def read(folder, name, content, *arguments):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return text.read_corpus(folder / name, *arguments)


LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
FILES = {
    "plain.csv": table(),
    "SEMICOLONS.CSV": "\ufeff" + table(delimiter=";"),
    "stated.csv": "sep=|\r\n" + table(delimiter="|"),
    "quoted.csv": table(quoting=csv.QUOTE_ALL),
    "backslashes.csv": table(doublequote=False, escapechar="\\", quoting=csv.QUOTE_ALL),
    "titled.csv": "Reviews, 2024\n\n"
    + table().replace("id,text", "Id, Text ")
    + ",,\nTotal,,1\n\n",
    "joined.csv": table().replace("2,Plain", "\ufeffid,text,label\n2,Plain"),
    "plain.tsv": table(delimiter="\t"),
    "spreadsheet.txt": table(delimiter="\t").encode("utf-16"),
    "table.csv.gz": gzip.compress(table().encode()),
    "array.json": json.dumps(RECORDS, indent=2),
    "piped-array": json.dumps(RECORDS),
    "strings.json": json.dumps(TEXTS),
    "wrapped.json": json.dumps({"version": "1", "data": RECORDS}, indent=2),
    "columns.json": json.dumps({"text": dict(enumerate(TEXTS))}),
    "indented.jsonl": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "lines.json.gz": gzip.compress(LINES.encode()),
    "lines.jsonl.bz2": bz2.compress(LINES.encode()),
    "piped-lines": lzma.compress(LINES.encode()),
    "rows.parquet": columnar(RECORDS, row_group_size=2, compression="zstd"),
    "delta.parquet": columnar(
        RECORDS, use_dictionary=False, column_encoding={"text": "DELTA_BYTE_ARRAY"}
    ),
    "lengths.parquet": columnar(
        RECORDS, use_dictionary=False, column_encoding={"text": "DELTA_LENGTH_BYTE_ARRAY"}
    ),
    "null.parquet": columnar([*RECORDS, {"text": None}]),
    "null.jsonl": LINES + '{"text": null}',
    "piped-strings": json.dumps([*TEXTS, None]),
    "lists.json": json.dumps({"text": TEXTS}),
    "titled.txt": "Export of 2024\n\n" + table(),
    "padded.csv": "Reviews,,\n,,\n" + table().replace("2,Plain", "  \r\n2,Plain"),
    "[a]*?'; --.csv": table(),
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_text(tmp_path, name):
    assert read(tmp_path, name, FILES[name]) == "\n\n".join(TEXTS)


@pytest.mark.filterwarnings("ignore:quip. reading .*sample.txt as plain text")
@pytest.mark.parametrize(
    ("name", "content", "field", "expected"),
    [
        ("bare.tsv", 'text\tn\n"Go\t1\nnow"\t0\n"A" b\t1\n', "text", ['"Go', 'now"', '"A" b']),
        ("one.csv", "text\nLate, again\nPlain.\n", "text", ["Late, again", "Plain."]),
        ("one.csv", 'text\n"Late, again"\nPlain.\n', "text", ["Late, again", "Plain."]),
        ("headless.csv", '3,"Late, again"\n1,Plain.\n', "2", ["Late, again", "Plain."]),
        ("labels.csv", "3,A,Late.\n2,B,Plain.\n3,C,Go.\n", "3", ["Late.", "Plain.", "Go."]),
        ("ids.tsv", "1\tLate.\n2\tPlain.\n3\tGo.\n", "2", ["Late.", "Plain.", "Go."]),
        ("piped", "1\tLate.\n0\tPlain.\n", "2", ["Late.", "Plain."]),
        ("piped", "Id\tText\n1\tLate.\n", "text", ["Late."]),
        ("pandas.csv", ",0,1\n0,A,Late.\n1,B,Plain.\n", "1", ["Late.", "Plain."]),
        ("years.csv", "id,2024\n1,Late.\n", "2024", ["Late."]),
        ("titled.csv", "Exported by,Ann\n\nid,text\n1,Late.\n", "text", ["Late."]),
        ("long.csv", f"id,text\n1,{'a' * 200_000}\n", "text", ["a" * 200_000]),
        ("prose.txt", "Well, text, then.\nMore.", "text", ["Well, text, then.\nMore."]),
        ("sample.txt", "Save as\nid,text\nand go.", "text", ["Save as\nid,text\nand go."]),
        ("quote.txt", '["Go"] she said.', "text", ['["Go"] she said.']),
        ("a.csv", "1;Good, fine\n0;Bad, poor\n", "2", ["Good, fine", "Bad, poor"]),
        ("a.csv", "1,Good; fine\n0,Bad; poor\n", "2", ["Good; fine", "Bad; poor"]),
        ("a.csv", 'id,text\n1,"\\"Hi\\" in C:\\new"\n', "text", ['"Hi" in C:\\new']),
        ("a.csv", "text,id\n#tag,1\n'Tis so',2\nNULL,3\n", "text", ["#tag", "'Tis so'", "NULL"]),
        ("late.csv", "id,text\n" + "1,\n" * 30_000 + '2,"a, ""b"""', "text", ['a, "b"']),
        ("a.csv", "id,a'); --\n1,Late.\n", "a'); --", ["Late."]),
        ("a.parquet", columnar([{"n": 1, 'a" FROM b; --': "Go."}]), 'a" FROM b; --', ["Go."]),
    ],
    ids=range(22),
)
def test_other_tables(tmp_path, name, content, field, expected):
    assert read(tmp_path, name, content, field) == "\n\n".join(expected)


def test_a_comma_does_not_cut_short_the_one_column_of_a_file_with_no_header(tmp_path):
    with pytest.raises(ValueError, match="line 2: a row must have the first row's 2 cells"):
        read(tmp_path, "a.csv", "Late, again\nPlain.\n", "1")


def test_a_field_that_is_not_found_is_named(tmp_path):
    with pytest.raises(ValueError, match='must have one column "reviews", got 0'):
        read(tmp_path, "a.txt", "id\treview\n1\tGood\n", "reviews")
    with pytest.warns(UserWarning, match='as plain text: .* with a column "reviews"'):
        assert read(tmp_path, "a.txt", "Late, again.\nPlain.", "reviews") == "Late, again.\nPlain."


def test_plain_text_and_json_do_not_import_duckdb(tmp_path):
    (tmp_path / "a.txt").write_text("Well, text, then.\nMore, more, more.")
    (tmp_path / "a.jsonl").write_text(LINES)
    program = """import pathlib, sys
from quip_torch import text
for name in sys.argv[1:]: text.read_corpus(pathlib.Path(name))
assert "duckdb" not in sys.modules"""
    subprocess.run([sys.executable, "-c", program, *tmp_path.iterdir()], check=True)


def test_duckdb_reads_no_other_file_and_installs_nothing(tmp_path):
    (other := tmp_path / "other.csv").write_text(table())
    with database.holding(tmp_path / "a.csv", b"", "a table") as run:
        for name in ("autoinstall_known_extensions", "autoload_known_extensions"):
            assert run("SELECT current_setting(?)", name) == [(False,)]
        with pytest.raises(duckdb.PermissionException, match="disabled by configuration"):
            run("FROM read_csv(?)", str(other))


def test_an_accent_after_an_escape_of_json_stays_apart_from_it(tmp_path):
    assert read(tmp_path, "a.jsonl", '{"text": "e\u0301\\n\u0303"}') == "é\n\u0303"


SHAREGPT = [{"from": "human", "value": "When?"}, {"from": "gpt", "value": "At nine."}]
PARTS = [{"role": "user", "content": [{"type": "image"}, {"type": "text", "text": "When?"}]}]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", json.dumps({"messages": CHAT})),
        ("a.jsonl", json.dumps({"messages": [*PARTS, CHAT[1]]})),
        ("a.jsonl", json.dumps({"messages": [{"role": "user", "content": ["When?"]}, CHAT[1]]})),
        ("a.parquet", columnar([{"text": None, "messages": CHAT}])),
        ("a.json", json.dumps([{"conversations": SHAREGPT}])),
        ("a.parquet", columnar([{"messages": CHAT}])),
    ],
    ids=range(6),
)
def test_a_chat_goes_through_the_template_if_there_is_one(tmp_path, name, content):
    assert read(tmp_path, name, content) == "When?\nAt nine."
    (chat,) = documents.read(tmp_path / name, "text")
    rendered = Chats(make_chat("words")[1]).as_text(chat)
    assert rendered.startswith("User:When?\nBot:At nine.\n")


def test_a_call_of_a_tool_is_its_turns_text(tmp_path):
    call = {"name": "time", "arguments": {"city": "Orléans"}}
    turn = {"role": "assistant", "content": None, "tool_calls": [{"id": "1", "function": call}]}
    found = read(tmp_path, "a.jsonl", json.dumps({"messages": [CHAT[0], turn]}))
    assert found == f"When?\n{json.dumps(call, ensure_ascii=False)}"


HUGE = "a" * (files.MAX_BYTES + 1)
REFUSALS = {
    "other.csv": (
        lambda: "id,body\n1,a\n",
        "one column .text., got 0; its first line is 'id,body'",
    ),
    "ragged.csv": (
        lambda: 'Title\n\ntext,n\n"a\nb",1\n\n\nb, c,2\n',
        "line 8: a row must have the first row's 2 cells.* got 'b, c,2'",
    ),
    "open.csv": (lambda: 'id,text\n1,"a\n2,b\n', "line 2: .*close its quotes.*unterminated quote"),
    "twice.csv": (lambda: "text,text\na,b\n", 'must have one column "text", got 2'),
    "kinds.csv": (
        lambda: "type,body\nimage,a cat\ntext,Late.\nimage,a dog\n",
        "in its header, got it under the full row 'image,a cat'",
    ),
    "header.csv": (lambda: "id,text\n", 'has no text under "text"'),
    "cut.json": (lambda: '[\n{"text": "a"},\n', "line 3: JSON must be valid"),
    "wrapped.json": (lambda: '{"data": [{"text": "a"}, {"b": 1}]}', 'record 2: no field "text"'),
    "tags.jsonl": (lambda: '{"tags": [{"text": "a"}]}\n' * 2, 'line 1: no field "text"'),
    "empty.json": (lambda: "[]", "has no records"),
    "numbers.json": (lambda: "[1]", "record 1: a record must be an object, got 1"),
    "deep.json": (lambda: "[" * 100_000, "line 1: .*maximum recursion depth"),
    "turns.jsonl": (
        lambda: '{"messages": [{"a": 1}]}',
        'line 1: a turn of a chat must have "role"',
    ),
    "other.parquet": (lambda: columnar([{"body": "a"}]), r'no column "text"; it has \["body"\]'),
    "null.parquet": (lambda: columnar([{"text": None}]), 'has no text under "text"'),
    "number.parquet": (lambda: columnar([{"text": 7}]), 'row 1: "text" must be a string, got 7'),
    "long.parquet": (
        lambda: columnar([{"text": ""}] * (records.MAX_ROWS + 1)),
        "over 2,000,000 rows",
    ),
    "cut.parquet": (lambda: columnar(RECORDS)[:-9], "cannot be read as Parquet: .*No magic bytes"),
    "repeats.parquet": (lambda: columnar([{"text": HUGE[:40_000]}] * 900), "is over 32 MB"),
    "cut.gz": (lambda: gzip.compress(LINES.encode())[:-9], "is a damaged compressed file"),
    "huge.gz": (lambda: gzip.compress(HUGE.encode(), 1), "is over 32 MB, packed or unpacked"),
    "a.zst": (lambda: b"\x28\xb5\x2f\xfd\0", "is compressed with Zstandard; unpack it"),
    "lfs.csv": (lambda: "version https://git-lfs.github.com/spec/v1\n", "a pointer of Git LFS"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_names_the_cause(tmp_path, name):
    content, message = REFUSALS[name]
    with pytest.raises(ValueError, match=f"^quip: .*{message}"):
        read(tmp_path, name, content())


@pytest.mark.parametrize("name", ["array.json", "lines.json.gz", "rows.parquet"])
def test_a_tasks_records_come_in_these_forms_too(tmp_path, name):
    read(tmp_path, name, FILES[name])
    assert text.read_records(tmp_path / name, dict) == RECORDS
