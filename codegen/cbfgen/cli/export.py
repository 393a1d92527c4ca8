"""`cbfgen export`."""

from pathlib import Path
from typing import Annotated

import typer

from cbfgen.cli.options import Bundle
from cbfgen.cli.output import JsonFlag, finish


def export(
    directory: Bundle,
    format: Annotated[str, typer.Option(help="fmu, arduino, firmware or ros2.")],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The FMU; for the others, a .zip file or a folder."
        ),
    ],
    platform: Annotated[
        list[str] | None,
        typer.Option(
            help="linux64 or win64: a binary to put in the FMU. May be repeated. Default: this machine's."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Package a bundle as an FMU, an Arduino library, firmware to port to a board, or a ROS 2 node."""
    from cbfgen.exporting import formats

    result = formats.export(directory, output, format=format, platform=platform)
    finish(result, [f"wrote {result['output']}: {len(result['files'])} files"], as_json=as_json)
