"""Arguments that several commands take."""

import re
from pathlib import Path
from typing import Annotated

import typer


def _bytes(text: str) -> int:
    match = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?(?:([kmKM])i?)?[bB]?", str(text).strip())
    if not match:
        raise typer.BadParameter(f"'{text}' is not a size. Give bytes, as in 12000 or 12K.")
    return int(float(match[1]) * 1024 ** {"": 0, "k": 1, "m": 2}[(match[2] or "").lower()])


ProblemFile = Annotated[Path, typer.Argument(metavar="PROBLEM", help="The problem file.")]
Bundle = Annotated[Path, typer.Argument(metavar="DIR", help="The bundle's folder.")]
Folder = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")]
Solver = Annotated[str, typer.Option(metavar="direct|cvxpygen", help="The solver in the C.")]
Posterior = Annotated[str, typer.Option(metavar="compact|exact", help="The form of the GP in the C.")]
RealType = Annotated[str, typer.Option(metavar="float64|float32", help="The C's floating-point type.")]
FlashBudget = Annotated[
    int | None,
    typer.Option(
        parser=_bytes,
        metavar="BYTES",
        help="The most that the tables may take, as in 12K.",
    ),
]
MaxIterations = Annotated[
    int | None,
    typer.Option(metavar="N", help="End any step after so many iterations, with the best input so far."),
]
StartFrom = Annotated[
    Path | None, typer.Option(metavar="MODEL", help="Start from this earlier model's hyperparameters.")
]
Seed = Annotated[int, typer.Option(min=0, help="Seed of the sensor noise.")]
