"""The command line: arguments to one call each, and errors to an exit status."""

import io
import os
import signal
import sys
import traceback
from importlib import import_module
from pathlib import Path
from textwrap import indent
from typing import Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from hydra_mpi import parallel
from hydra_mpi.errors import InputError
from hydra_mpi.parallel.launcher import leave_srun_shell
from hydra_mpi.version import __version__

#: Each is the function of that name in the module of that name. Its help ends with the example.
COMMANDS = {
    "info": "hydra-mpi info nights/*.uvh5",
    "scan": 'hydra-mpi scan nights/*.uvh5 -o scan --set "data.freq_MHz=[150, 168]"',
    "spectrum": "mpirun -n 8 hydra-mpi spectrum scan/systematics.yaml nights/*.uvh5 \\\n"
    '    -o limit --set "data.freq_MHz=[150, 168]"',
    "inject": "mpirun -n 8 hydra-mpi inject limit",
    "run": "mpirun -n 8 hydra-mpi run night.uvh5 -o out \\\n"
    '    --set "data.freq_MHz=[150, 168]" --set eor.bin_width_ns=400',
    "report": "hydra-mpi report limit",
    "export": "hydra-mpi export limit --format csv -o limit.csv",
    "plan": "hydra-mpi plan --spectrum limit.yaml --ranks 64",
    "status": "hydra-mpi status limit",
    "gather": "mpirun -n 8 hydra-mpi gather out",
    "simulate": "hydra-mpi simulate -o sky.uvh5 --set array.antennas=7",
    "demo": "mpirun -n 2 hydra-mpi demo -o demo",
    "paper": "mpirun -n 2 hydra-mpi paper -o paper",
}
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


class _Command(TyperCommand):
    """Shows each argument as it is typed, without Typer's braces and Python types."""

    def _arguments(self) -> list[Any]:
        return [one for one in self.params if one.param_type_name == "argument"]

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(one.metavar for one in self._arguments())]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        options = [one for one in self.get_params(ctx) if one.param_type_name == "option"]
        for title, rows in (
            ("Arguments", [(one.metavar, one.help) for one in self._arguments()]),
            ("Options", [one.get_help_record(ctx) for one in options]),
        ):
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


def _command(name: str) -> Any:
    function = getattr(import_module(f"{__name__}.{name}"), name)
    single = typer.Typer(**_STYLE)
    single.command(
        name,
        cls=_Command,
        short_help=(function.__doc__ or "").partition("\n")[0],
        epilog=f"\b\nExample:\n{indent(COMMANDS[name], '  ')}",  # \b keeps the lines as they are.
    )(function)
    return typer.main.get_command(single)


class _Commands(TyperGroup):
    """Imports a command only when it is asked for."""

    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        return _command(cmd_name) if cmd_name in COMMANDS else None


app = typer.Typer(cls=_Commands, no_args_is_help=True, **_STYLE)


@app.callback(
    epilog="From files to a limit: info, scan, spectrum, report. `hydra-mpi COMMAND --help` has "
    "an example of each, and `hydra-mpi --version` shows the version."
)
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
