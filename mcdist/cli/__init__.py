"""The `mcdist` command. Each command's module imports what is heavy only when it is run."""

from __future__ import annotations

import sys
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer

from mcdist._version import __version__
from mcdist.cli.output import BAD_INPUT, INTERRUPTED, patient_streams, say
from mcdist.errors import InputError, MonteCarloWarning

__all__ = ["main"]

_COMMANDS = {
    "run": "run:run",
    "summary": "check:summary",
    "check": "check:check",
    "report": "check:report",
    "status": "status:status",
    "merge": "stores:merge",
    "export": "stores:export",
    "verify": "replay:verify",
    "replay": "replay:replay",
    "rng-test": "rng_test:rng_test",
}
_EPILOG = (
    "Exit status: 0 done, 1 your function failed, 2 bad usage or input, 3 a check found a "
    "problem, 75 stopped early and can be resumed, 130 interrupted."
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"mcdist {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Monte Carlo on one core or a thousand, with the same bits and honest error bars."""


def _app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(epilog=_EPILOG)(_root)
    for name, home in _COMMANDS.items():
        module, function = home.split(":")
        app.command(name)(getattr(import_module(f"mcdist.cli.{module}"), function))
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit with its status."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, MonteCarloWarning):
            say(f"warning: {message}")
        else:
            usual(message, category, *rest)

    if hasattr(sys.stdout, "reconfigure"):  # a name outside the locale must not end the command
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            with patient_streams():
                _app()(arguments, prog_name="mcdist")
        except InputError as error:
            say("\n".join([f"error: {error}", *getattr(error, "__notes__", [])]))
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
        except PermissionError as error:
            say(f"error: Cannot open {error.filename}: {error.strerror}.")
            sys.exit(BAD_INPUT)
