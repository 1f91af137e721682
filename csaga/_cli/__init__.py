"""The csaga command: parses the arguments, runs a subcommand, and turns failures into one line and an exit code."""

import argparse
import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import csaga
from csaga._base.checks import TableTooLarge
from csaga._base.quiet import quietly
from csaga._cli import compare, demo, pack, packs, predict, show, train
from csaga._cli.console import notice, write_out
from csaga._cli.messages import UsageError, in_flags
from csaga._cli.training_flags import with_values_joined
from csaga._io.drafts import ENDING_SIGNALS, remove_drafts
from csaga._io.libsvm import OUT_OF_MEMORY

_INTERRUPTED = 130
_RARE_COLLECTIONS = 200_000  # new objects between two


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="csaga",
        description="Fit and use sparse linear models on LIBSVM files and tables.",
        epilog="Exit codes: 0 success, 1 failure, 2 bad usage, 130 interrupted.",
        allow_abbrev=False,  # an abbreviation would break when a later release adds a flag
    )
    parser.add_argument("--version", action="version", version=f"csaga {csaga.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (train, predict, pack, show, compare, demo):
        name = module.__name__.rpartition(".")[2]
        command = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run, command=name)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command. Without `argv` it is the whole process, whose last moments must print no traceback either."""
    if argv is None:  # otherwise collections take a third of the time that importing scikit-learn does
        gc.set_threshold(_RARE_COLLECTIONS)
        atexit.register(gc.freeze)
    defaults = (signal.SIG_DFL, signal.default_int_handler)  # nohup's choice stands
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, *ENDING_SIGNALS)}
    taken = {number: handler for number, handler in handlers.items() if handler in defaults}
    try:
        try:
            _handle(taken, partial(_interrupt, taken))
            return _run(make_parser().parse_args(with_values_joined(sys.argv[1:] if argv is None else argv)))
        finally:
            _handle(taken, _end_at_once)
    except KeyboardInterrupt:
        notice("interrupted")
        return _INTERRUPTED
    finally:
        for number, handler in () if argv is None else taken.items():
            signal.signal(number, handler)


def _run(arguments: argparse.Namespace) -> int:
    try:
        with warnings.catch_warnings(), quietly():
            warnings.showwarning = partial(_show_warning, arguments)
            arguments.run(arguments)
        write_out("")
        return 0
    except BrokenPipeError:
        _discard_output()
        return 141
    except OSError as error:
        notice(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        _flush_or_discard()
    except Exception as error:
        notice(f"error: {in_flags(_cause(error, arguments), arguments)}")
        return 2 if isinstance(error, UsageError) else 1
    return 1


def _handle(numbers: Iterable[int], handler: Callable[..., None]) -> None:
    for number in numbers:
        signal.signal(number, handler)


def _interrupt(numbers: Iterable[int], *_: Any) -> None:
    """The first signal unwinds the command, so that the other threads stop and drafts are removed."""
    _handle(numbers, _end_at_once)
    raise KeyboardInterrupt


def _end_at_once(*_: Any) -> None:
    _handle((signal.SIGINT, *ENDING_SIGNALS), lambda *_: None)
    remove_drafts()
    os._exit(_INTERRUPTED)


def _cause(error: Exception, arguments: argparse.Namespace) -> str:
    if not isinstance(error, MemoryError) or isinstance(error, TableTooLarge):
        return str(error) or type(error).__name__
    if arguments.command in ("train", "predict") and not packs.is_given(arguments, may_be_tables=True):
        return OUT_OF_MEMORY
    return str(error) or "out of memory"


def _flush_or_discard() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        _discard_output()


def _discard_output() -> None:
    """Or Python's last flush would complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_warning(arguments: argparse.Namespace, message: Any, *_: Any, **__: Any) -> None:
    notice(f"warning: {in_flags(str(message), arguments)}")
