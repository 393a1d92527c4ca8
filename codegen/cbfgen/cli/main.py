"""The `cbfgen` command."""

import atexit
import gc
import logging
import signal
import sys
from typing import Annotated, NoReturn

import typer

from cbfgen.cli import driving, making
from cbfgen.cli.export import export
from cbfgen.cli.hil import hil
from cbfgen.cli.logs import logs
from cbfgen.cli.prove import prove
from cbfgen.cli.report import report
from cbfgen.errors import CbfgenError
from cbfgen.files import to_json
from cbfgen.progress import LOGGER

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    driving.demo,
    making.init,
    logs,
    making.fit,
    making.generate,
    making.verify,
    making.build,
    driving.trial,
    driving.simulate,
    driving.learn,
    driving.compare,
    driving.explain,
    prove,
    report,
    hil,
    export,
):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"cbfgen {version('cbfgen')}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Learn a model's error from logs, and generate a C safety filter that allows for it.

    Exit status: 0 done, 1 a check failed, 2 bad input.
    """


def main() -> None:
    # SymPy, SciPy and torch make a million objects that last. Searching them for cycles, over and over as they are
    # imported and again at the exit, would take a quarter of a short command's time.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    LOGGER.addHandler(logging.StreamHandler(sys.stderr))
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="cbfgen")
    except OSError as error:
        _refuse(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except Exception as error:
        from cbfgen_runtime import BundleError  # NumPy would slow --help

        if not isinstance(error, CbfgenError | BundleError):
            raise
        _refuse(str(error))


def _refuse(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    if "--json" in sys.argv:
        print(to_json({"error": message}))
    sys.exit(2)
