"""`cbfgen hil`."""

from pathlib import Path
from typing import Annotated

import typer

from cbfgen.cli.options import Bundle
from cbfgen.cli.output import JsonFlag, finish
from cbfgen.errors import CbfgenError


def hil(
    directory: Bundle,
    target: Annotated[
        str | None, typer.Option(help="Build for this board and emulate it: cortex-m4.")
    ] = None,
    port: Annotated[str | None, typer.Option(help="Serial port of a board that runs the firmware.")] = None,
    baud: Annotated[int, typer.Option(help="Baud rate of the port.")] = 115200,
    delay: Annotated[float, typer.Option(help="Seconds by which each input acts late.")] = 0.0,
    drop: Annotated[
        float, typer.Option(help="Share of periods whose frame is lost; the input is held.")
    ] = 0.0,
    corrupt: Annotated[float, typer.Option(help="Share of frames with a flipped bit.")] = 0.0,
    noise: Annotated[
        list[str] | None, typer.Option(metavar="NAME=STD", help="Sensor noise. May be repeated.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the noise and the faults.")] = 0,
    log: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="LOG", help="Write the run here.")
    ] = None,
    clock: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="Say whether the slowest step fits the period at this clock."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Close the loop against firmware, emulated or on a board."""
    from cbfgen.cli.runs import hil_lines
    from cbfgen.firmware import session

    result = session.hil(
        directory,
        target=target,
        port=port,
        baud=baud,
        delay=delay,
        drop=drop,
        corrupt=corrupt,
        noise=dict(map(_deviation, noise or ())),
        seed=seed,
        log=log,
        clock=clock,
    )
    finish(result, hil_lines(result), as_json=as_json, passed=result["passed"])


def _deviation(text: str) -> tuple[str, float]:
    name, _, number = text.partition("=")
    try:
        return name.strip(), float(number)
    except ValueError:
        raise CbfgenError(f"--noise: cannot read '{text}'. Give a name and a number, as in v=0.01.") from None
