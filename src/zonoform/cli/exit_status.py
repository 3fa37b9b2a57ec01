"""How a command ends: its exit status, and what the user sees of errors, warnings and signals."""

import io
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from zonoform.cli.console import silence, tell
from zonoform.cli.messages import for_shell
from zonoform.errors import GuaranteeWarning, InputError

FAILED, BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 1, 2, 130, 141
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Failure(Exception):
    """The work could not be finished, through no fault of the input."""


class _Signalled(BaseException):
    """Unwinds the work as Ctrl-C does, so that temporary files are removed. Its argument is the signal."""


def run(command: Callable[[], object]) -> int:
    """Call `command` and return the exit status. Only a fault of the program shows a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _unwinding_on_signals(), _plain_warnings():
            return _status(command)
    except _Signalled as stop:
        tell("Stopped", f"{signal.Signals(stop.args[0]).name}. No partial output is left.")
        return 128 + int(stop.args[0])
    except InputError as error:
        tell("Error", for_shell(error))
        return BAD_INPUT
    except BrokenPipeError:
        silence(sys.stdout)
        return CLOSED_PIPE
    except MemoryError:
        tell("Error", "The memory ran out. Lower --block-mb, take fewer --samples, or use --method band.")
    except (Failure, OSError) as error:
        tell("Error", str(error))
        _drop_unwritable_output()
    return FAILED


def end_by_interrupt() -> NoReturn:
    """Die of SIGINT, since a shell goes on with its script after a command that merely exits with 130.

    Python does so when nothing catches `KeyboardInterrupt`, after it has run its exit handlers.
    """
    show = sys.excepthook
    sys.excepthook = lambda kind, *rest: None if kind is KeyboardInterrupt else show(kind, *rest)
    raise KeyboardInterrupt


def _status(command: Callable[[], object]) -> int:
    status = 0
    try:
        command()
    except SystemExit as end:
        # Typer and Rich turn a closed pipe into a plain failure.
        if isinstance(end.__context__, BrokenPipeError):
            raise end.__context__ from None
        status = int(end.code or 0)
    sys.stdout.flush()
    return status


def _drop_unwritable_output() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        silence(sys.stdout)


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        # A second signal must not cut short the cleaning up after the first.
        if not any(isinstance(error, _Signalled) for error in _being_handled()):
            raise _Signalled(number)

    # A signal that is ignored stays so, as under nohup.
    caught = [number for number in _SIGNALS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    in_charge = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, stop) for number in caught if in_charge}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _being_handled() -> Iterator[BaseException]:
    error = sys.exception()
    while error is not None:
        yield error
        error = error.__context__


@contextmanager
def _plain_warnings() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := " ".join(for_shell(message).split())) not in seen:
            seen.add(text)
            tell("Warning", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", GuaranteeWarning)
        warnings.showwarning = show
        yield
