"""The command line: arguments to one call each, and errors to an exit status."""

import io
import os
import signal
import sys
import traceback
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import typer
from typer.core import TyperGroup

from hydra_mpi import parallel
from hydra_mpi.errors import InputError
from hydra_mpi.parallel.launcher import leave_srun_shell
from hydra_mpi.version import __version__

#: Each is the function of that name in the module of that name.
COMMANDS = (
    "info",
    "run",
    "spectrum",
    "plan",
    "status",
    "gather",
    "scan",
    "report",
    "export",
    "simulate",
    "demo",
    "paper",
)
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
#: These never join other ranks, so under a launcher each process answers for itself.
SERIAL = ("plan", "status", "export", "simulate", "info")
BAD_INPUT, STOPPED = 2, 75

# Plain help: Rich's takes longer to import than `--help` may.
_STYLE: dict[str, Any] = {
    "add_completion": False,
    "rich_markup_mode": None,
    "pretty_exceptions_enable": False,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}


def _command(name: str) -> Any:
    function = getattr(import_module(f"{__name__}.{name}"), name)
    single = typer.Typer(**_STYLE)
    single.command(name, short_help=(function.__doc__ or "").partition("\n")[0])(function)
    return typer.main.get_command(single)


class _Commands(TyperGroup):
    """Imports a command only when it is asked for."""

    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        return _command(cmd_name) if cmd_name in COMMANDS else None


app = typer.Typer(cls=_Commands, no_args_is_help=True, **_STYLE)


@app.callback(epilog="`hydra-mpi --version` shows the version.")
def _frame() -> None:
    """Bayesian 21 cm delay power spectra, with foregrounds and systematics, under MPI."""


def _dispatch(arguments: list[str]) -> int:
    # Typer imports pydantic to convert any value, which takes longer than all the rest of these.
    match arguments:
        case ["--version"]:
            print(f"hydra-mpi {__version__}")
        case [name, "--help" | "-h"] if name in COMMANDS:
            _command(name)(["--help"], prog_name=f"hydra-mpi {name}", standalone_mode=False)
        case ["status", run] | ["status", run, "--json"] if not run.startswith("-"):
            from hydra_mpi.cli.status import status

            status(Path(run), as_json="--json" in arguments)
        case _:
            return app(arguments, prog_name="hydra-mpi", standalone_mode=False) or 0
    return 0


def execute(arguments: list[str]) -> int:
    """Run one command line on this rank, and return the rank's exit status.

    Rank 0 alone reports an error and carries the status, since some launchers kill every rank as
    soon as one exits with an error.
    """
    status, error = 0, None
    is_serial = bool(arguments) and arguments[0] in SERIAL
    leave_srun_shell()
    for stream in (sys.stdout, sys.stderr):
        # A file's name need not be text, nor the terminal's encoding hold every letter.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = _dispatch(arguments)
    except InputError as caught:
        error = caught
    except parallel.Interrupted as stop:
        status = STOPPED
        print(f"Stopped by {stop}. Nothing is lost: run the same command to go on.", flush=True)
    except parallel.Abandoned:
        pass
    except (typer.Abort, BrokenPipeError):
        status = 1
    except Exception as caught:
        if not hasattr(caught, "format_message"):
            traceback.print_exc()
            parallel.abort()
            return 1
        # A usage error, of whichever copy of Click this Typer uses.
        status = BAD_INPUT
        if is_serial or parallel.speaks():
            caught.message = caught.message.replace("Value error, ", "")  # type: ignore[attr-defined]
            caught.show()  # type: ignore[attr-defined]
    error = parallel.leave(error)
    if not (is_serial or parallel.speaks()):
        return 0
    if error is not None:
        sys.stdout.flush()
        print(f"hydra-mpi: error: {error}", file=sys.stderr, flush=True)
        return BAD_INPUT
    return status


def main() -> NoReturn:
    # One rank is one core. BLAS reads these once, when NumPy is first imported.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    # Nothing is written in place, so no HDF5 file needs the lock that some file systems lack.
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"
    status = execute(sys.argv[1:])
    # The outcome is settled, and a signal that comes this late must not change it.
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    parallel.finalize(status)
    sys.exit(status)
