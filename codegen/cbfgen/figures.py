"""Saving figures. They are drawn without a window system and without Matplotlib's global state."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from cbfgen.files import check_replaceable, write_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARK = "drawn by cbfgen"


def check_figure_path(path: Path) -> None:
    check_replaceable(path, MARK.encode(), "a figure of cbfgen's")


def save_figure(figure: "Figure", path: Path) -> None:
    check_figure_path(path)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110, metadata={"Software": MARK})
    write_file(path, content.getvalue())
