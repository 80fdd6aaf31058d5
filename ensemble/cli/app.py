"""The commands, by name."""

import contextlib
import errno
import functools
import os
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from ensemble.backends.mpi.launcher import bring_down, running_world
from ensemble.cli import asking, check, compare, fit, merge, report, run, show, studies, supervisor, sweeps
from ensemble.cli.ranks import is_first_rank
from ensemble.errors import InputError, RunError
from ensemble.text.plain import printable
from ensemble.version import __version__

# Exit statuses. One above `_BY_SIGNAL` is that plus the number of a signal, as in a shell.
_FAILED = 1
_BAD_INPUT = 2
_BY_SIGNAL = 128

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """`--from` takes all the results files that follow it, as a shell's pattern gives them."""
        words: list[str] = []
        for word in args:
            words += ["--from", word] if words[-2:-1] == ["--from"] and word.endswith(".h5") else [word]
        return super().parse_args(ctx, words)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"ensemble {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Fit models to data, with no starting guess.

    \b
    ensemble fit decay.csv "y = a*exp(-x/tau) + c"
    ensemble run campaign.toml --workers 8
    ensemble report decay.h5
    mpirun -n 64 ensemble run campaign.toml --output run.h5 --resume
    """


def _message_and_status(error: BaseException) -> tuple[str, int]:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted.", getattr(error, "status", _BY_SIGNAL + signal.SIGINT)
    if isinstance(error, SystemExit):
        return f"Error: The model called exit({error.code!r}). Set a timeout, and this is survived.", _FAILED
    if isinstance(error, MemoryError):
        return "Error: There is not enough memory. Ask for more, or fit fewer rows or parameters.", _FAILED
    return f"Error: {error}", _BAD_INPUT if isinstance(error, InputError) else _FAILED


@contextlib.contextmanager
def _to_standard_output() -> Iterator[None]:
    """Every file of ours has its own message, so a full disk that gets this far is that of the printed result."""
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or error.filename:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python tries once more as it ends.
        raise RunError(f"Cannot write to standard output: {error.strerror}.") from None


def _with_plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    """One message and an exit status, in place of a traceback. An error that all MPI ranks share is told once."""

    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            with _to_standard_output():
                command(**arguments)
        except (InputError, RunError, MemoryError, KeyboardInterrupt, SystemExit) as error:
            message, status = _message_and_status(error)
            if status != _BAD_INPUT:
                message += supervisor.how_to_resume()
            shared = getattr(error, "on_every_rank", False)
            if is_first_rank() or not (shared or status > _BY_SIGNAL):
                print(printable(message), file=sys.stderr)
            if not shared and (world := running_world()) is not None and world.size > 1:
                bring_down(status)
            raise typer.Exit(status) from None

    return guarded


_COMMANDS: list[Callable[..., None]] = [
    *(fit.fit, run.run, check.check, show.show, merge.merge, compare.compare, report.report),
    *(studies.profile, studies.sample, sweeps.forecast, sweeps.sweep, sweeps.sensitivity, asking.ask, asking.tell),
]
for _command in _COMMANDS:
    app.command(cls=_Command)(_with_plain_errors(_command))
