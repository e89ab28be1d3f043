"""Run one subcommand, and turn whatever stops it into a message and an exit code."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module

from ddro_models.patrol.cli import terminal
from ddro_models.patrol.cli.arguments import build_parser

FAILED = 1
BAD_INPUT = 2
# What a shell reports for a process that SIGINT or SIGPIPE ended.
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run ddro-patrol with these arguments, or the process's own, and return its exit code."""
    try:
        return _run(argv)
    except KeyboardInterrupt:
        terminal.tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        return PIPE_CLOSED
    except MemoryError:
        terminal.tell("error: out of memory. Merge nodes or split the map.")
    except OSError as error:
        terminal.tell(f"error: {error}")
    except Exception as error:
        terminal.tell(f"error: this is a bug, so please report it with your files: {error!r}")
    return FAILED


def _run(argv: Sequence[str] | None) -> int:
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:  # after --help, or a message about the usage
        terminal.show([])
        return BAD_INPUT if stop.code else 0

    from pyomo_ddro import DDROError, InputError  # not above, so that Ctrl-C during it is caught

    command = import_module(f"{__package__}.{arguments.command}")
    try:
        # Pyomo logs to standard output, which is for the result alone.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.note(str(message))
            result = command.run(arguments)
    except DDROError as error:
        terminal.tell(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    terminal.show(result.lines)
    return 0 if result.is_complete else FAILED
