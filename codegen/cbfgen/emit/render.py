"""The one Jinja renderer."""

import re
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape


def render(template: str, /, **context: Any) -> str:
    """Fill a template. Those named *.html.j2 and *.xml.j2 escape what they are given."""
    return _environment().get_template(template).render(**context)


def comment(text: object) -> str:
    """A user's text as it may stand in a C comment: one line of ASCII that cannot end or nest it."""
    line = " ".join(str(text).split()).encode("ascii", "backslashreplace").decode()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=[*/])|(?<=\?)(?=\?)", " ", line)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("cbfgen.templates", "."),
        undefined=StrictUndefined,
        autoescape=select_autoescape(("html.j2", "xml.j2")),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = comment
    return environment
