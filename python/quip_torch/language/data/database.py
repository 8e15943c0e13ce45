"""DuckDB, confined to a copy of one file."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from quip_torch.language.data import files

_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "memory_limit": "1GB",  # A few bytes of Parquet can unpack to any size.
    "temp_directory": "",
    "threads": 1,
}


@contextmanager
def holding(path: Path, data: bytes, form: str) -> Iterator[Callable[..., list[Any]]]:
    """Runs SQL with parameters. In it `getvariable('file')` names `data`, the content of `path`.

    DuckDB never sees the user's path, which it could take for a pattern or a URL.
    """
    import duckdb

    with tempfile.NamedTemporaryFile() as copy, duckdb.connect(config=_SETTINGS) as connection:
        copy.write(data)
        copy.flush()
        connection.execute("SET VARIABLE file = ?", [copy.name])
        connection.execute("SET allowed_paths = [getvariable('file')]")
        connection.execute("SET enable_external_access = false; SET enable_progress_bar = false")
        try:
            yield lambda query, *parameters: connection.execute(query, parameters).fetchall()
        except duckdb.OutOfMemoryException as error:
            raise files.too_large(path) from error
        except (duckdb.Error, UnicodeDecodeError) as error:
            cause = str(error).replace(copy.name, str(path)).partition("\n")[0]
            raise files.refusal(path, f"cannot be read as {form}: {cause!r:.300}") from error
