"""The command line: arguments and exit codes. Each command imports what it needs when it runs."""

import errno
import functools
import gc
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from lvsim.cli.catalogue import list_command, new_command
from lvsim.cli.fit import fit_command
from lvsim.cli.plan import plan_command
from lvsim.cli.solve import solve_command
from lvsim.cli.studies import (
    export_command,
    merge_command,
    report_command,
    run_command,
    status_command,
)
from lvsim.errors import InputError
from lvsim.harness.faults import RunError, StopSignals
from lvsim.provenance import __version__

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main() -> None:
    """Run the command that `sys.argv` names."""
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks ψ or × must not cost the user the rest of the output.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    gc.set_threshold(10_000)  # Frequent sweeps would take a fifth of the imports' time.
    app(prog_name="lvsim")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lvsim {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulation and estimation for treatments with hidden versions.

    Start with `lvsim run paper`, or see what is bundled with `lvsim list`.

    Exit codes: 0, 2 for bad input, 130 when interrupted, 1 otherwise.
    """


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            with StopSignals():
                command(**arguments)
                sys.stdout.flush()
            return
        except InputError as error:
            code, message = 2, f"Error: {error}"
        except KeyboardInterrupt as error:
            code, message = 130, str(error) or "Interrupted. Run the same command again to resume."
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough. Python would flush again on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return
        except (RunError, OSError) as error:
            code, message = 1, f"Error: {error}"
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                message = (
                    f"Error: Cannot write {error.filename or 'the output'}: {error.strerror}. "
                    "Free some space, or write to another disk."
                )
        print(message, file=sys.stderr)
        raise typer.Exit(code)

    return guarded


_COMMANDS: dict[str, Callable[..., None]] = {
    "run": run_command,
    "solve": solve_command,
    "report": report_command,
    "status": status_command,
    "export": export_command,
    "merge": merge_command,
    "fit": fit_command,
    "plan": plan_command,
    "list": list_command,
    "new": new_command,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_with_exit_codes(_command))
