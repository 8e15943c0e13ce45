"""The quip-torch command. See docs/command-line.md."""

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence

from quip_torch.cli.arguments import parse
from quip_torch.cli.terminal import one_line, tell, tell_warnings


def main(words: Sequence[str] | None = None) -> int:
    arguments = parse(words)
    # Imported late, so that --help and a mistyped option do not wait for transformers.
    return guarded(
        "quip-torch",
        lambda: importlib.import_module(f"{__name__}.{arguments.module}").run(arguments),
    )


def guarded(program: str, work: Callable[[], None]) -> int:
    """The exit status of `work`. An error becomes one line, unless QUIP_TRACEBACK is set."""
    # Unwinding, as on Ctrl-C, removes unfinished output.
    previous = {
        number: signal.signal(number, lambda number, _: sys.exit(128 + number))
        for number in (signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) != signal.SIG_IGN  # As under nohup.
    }
    try:
        with warnings.catch_warnings():
            tell_warnings()
            work()
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it at exit.
        return 128 + signal.SIGPIPE
    except Exception as error:
        if os.environ.get("QUIP_TRACEBACK"):
            raise
        message = one_line(error)
        if isinstance(error, ModuleNotFoundError) and error.name == "transformers":
            message += "; install it with: pip install 'transformers>=5.27.1,<6'"
        elif not isinstance(error, ValueError | OSError | ImportError):
            message = f"{type(error).__name__}: {message}"
        tell(f"{program}: {message}")
        return 1
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    return 0
