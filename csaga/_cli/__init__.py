"""The csaga command: parses the arguments, runs a subcommand, and turns failures into one line and an exit code."""

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import csaga
from csaga._cli import compare, demo, predict, train
from csaga._cli.console import notice


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="csaga",
        description="Fit and use sparse linear models on LIBSVM files.",
        epilog="Exit codes: 0 success, 1 failure, 2 bad usage, 130 interrupted.",
        allow_abbrev=False,  # an abbreviation would break when a later release adds a flag
    )
    parser.add_argument("--version", action="version", version=f"csaga {csaga.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in {"train": train, "predict": predict, "compare": compare, "demo": demo}.items():
        command = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that draft files are removed
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
        sys.stdout.flush()
        return 0
    except KeyboardInterrupt:
        notice("interrupted")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush would complain
        return 141
    except OSError as error:
        notice(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ValueError, TypeError, MemoryError, ImportError) as error:
        notice(f"error: {str(error) or 'out of memory'}")
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 1


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    notice(f"warning: {message}")
