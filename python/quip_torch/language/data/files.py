"""A file's bytes, which may be compressed, and its text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

MAX_BYTES = 32_000_000
DEFAULT_FIELD = "text"

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
}
# Patterns for a file's first bytes.
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_UNREAD = {
    rb"PK\x03\x04": "is not plain text but a zip file or a workbook; unpack it, or save it as CSV",
    rb"\x28\xb5\x2f\xfd": "is compressed with Zstandard; unpack it with: zstd -d",
    rb"ARROW1|\xff\xff\xff\xff": "is an Arrow file; save it with the data set's to_parquet",
    rb"(?s).{257}ustar[\x00 ]": "is a tar archive; unpack it",
    rb"version https://git-lfs": "is only a pointer of Git LFS; fetch it with: git lfs pull",
}


def refusal(path: Path, fault: str) -> ValueError:
    return ValueError(f"quip: the text {path} {fault}")


def too_large(path: Path) -> ValueError:
    return refusal(path, f"is over {MAX_BYTES // 10**6} MB, packed or unpacked; pass a part of it")


def suffix_of(path: Path) -> str:
    """In lower case, and less that of a compression."""
    return Path(re.sub(r"\.(gz|gzip|bz2|xz)$", "", path.name.lower())).suffix


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"quip: cannot read the text {path}: {error.strerror}") from error
    for pattern, unpacked in _COMPRESSIONS.items():
        if len(data) <= MAX_BYTES and re.match(pattern, data):
            try:
                data = unpacked(io.BytesIO(data)).read(MAX_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise refusal(path, f"is a damaged compressed file: {error}") from error
    for pattern, fault in _UNREAD.items():
        if re.match(pattern, data):
            raise refusal(path, fault)
    if len(data) > MAX_BYTES:
        raise too_large(path)
    return data


def decode(path: Path, data: bytes) -> str:
    """The text with "\\n" line ends. It must be UTF-8, or mark its encoding."""
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, "UTF-8")
    if "\0" in data.decode(encoding, errors="replace"):
        raise refusal(
            path,
            "has NUL bytes, so it is not plain text, or is UTF-16 without a byte-order mark; "
            "save it as plain text in UTF-8",
        )
    try:
        text = _unify_line_ends(data.decode(encoding)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = _unify_line_ends(data[: error.start].decode(encoding)).count("\n") + 1
        advice = "save it as UTF-8"
        if encoding == "UTF-8":
            advice += " (from Windows-1252: iconv -f WINDOWS-1252 -t UTF-8)"
        raise refusal(
            path, f"is not {encoding}: line {line} has the byte 0x{data[error.start]:02X}; {advice}"
        ) from error
    if not text.strip():
        raise refusal(path, "is empty")
    return text


def composed(text: str) -> str:
    """An accent may be saved apart from its letter. In JSON that may be the letter of an escape,
    so JSON is parsed first."""
    return unicodedata.normalize("NFC", text)


def _unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
