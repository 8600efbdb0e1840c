"""The `prada-fast` command. Results go to stdout; progress, warnings and errors to stderr."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from prada_fast.cli.arguments import parser


class _Terminated(KeyboardInterrupt):
    """A checkpoint is written as each step ends, so stopping needs only to unwind."""


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _write_whatever_the_locale(is_data: bool) -> None:
    """Data are UTF-8, as in a file. Text for people spells out what the locale cannot show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    _write_whatever_the_locale(is_data=False)  # --help
    arguments = parser().parse_args(argv)
    _write_whatever_the_locale(is_data=arguments.command in ("predict", "export"))
    from sklearn.utils._param_validation import InvalidParameterError

    from prada_fast import DeviceError, InputError

    try:
        with _stopping_on_sigterm(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            # Imported this late because it is slow, and --help does not need it.
            import_module(f"{__name__}.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `prada-fast predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1 if isinstance(error, ConnectionError) else 2
    except (InputError, InvalidParameterError, DeviceError) as error:
        _say("error", error)
        return 2
    except MemoryError:
        _say("error", "out of memory")
        return 1
    except KeyboardInterrupt as stop:
        folder = getattr(arguments, "checkpoint", None)
        _say("stopped", f"run it again to resume from {folder}" if folder else "interrupted")
        return 143 if isinstance(stop, _Terminated) else 130
    return 0


def _say(kind: str, message: object) -> None:
    line = "".join(c if c.isprintable() else " " for c in str(message))
    print(f"prada-fast: {kind}: {line}", file=sys.stderr)
