"""Makes cbfgen's renderer give instrumented C."""

import re
from collections.abc import Iterator
from typing import Any

import jinja2

from cbfgen.emit import render
from mutation.instrument import MARK, instrumented, mark
from mutation.probes import PROLOGUE, Probes
from mutation.sites import Line, part_of

_TAG = re.compile(r"\{\{.*?\}\}|\{%.*?%\}|\{#.*?#\}", re.DOTALL)
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)


def lines_of_c(source: str) -> Iterator[tuple[int, str]]:
    """The number and the text of each line of a template that begins with C or with a value."""
    # A tag's later lines are left blank.
    shape = _TAG.sub(
        lambda tag: ("value" if tag[0][1] == "{" else "\0") + "\n\0" * tag[0].count("\n"), source
    )
    shape = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), shape)
    for number, text in enumerate(shape.split("\n"), 1):
        if text.strip() and not text.lstrip().startswith(("\0", "#")):
            yield number, text


def marked(template: str, source: str) -> str:
    lines = source.split("\n")
    for number, _ in lines_of_c(source):
        lines[number - 1] = mark(Line(template, number) if part_of(template) else None) + lines[number - 1]
    return "\n".join(lines)


def instrument_bundles(probes: Probes) -> set[Line]:
    """From now on, in this process. Returns the set to which each measured line is added once it is rendered."""
    rendered: set[Line] = set()

    class Template(jinja2.Template):
        def render(self, *arguments: Any, **context: Any) -> str:
            text = super().render(*arguments, **context)
            lines = {Line(template, int(number)) for template, number in MARK.findall(text) if template}
            rendered.update(lines)
            probed = instrumented(text, context["name"], probes.number) if lines else MARK.sub("", text)
            return PROLOGUE + probed if "PROBE_" in probed else probed

    class Environment(jinja2.Environment):
        template_class = Template

        def preprocess(self, source: str, name: str | None = None, filename: str | None = None) -> str:
            return marked(name, source) if name and name.endswith((".c.j2", ".h.j2")) else source

    render.Environment = Environment
    render._environment.cache_clear()
    return rendered


def written_lines() -> set[Line]:
    """The measured templates' lines that end a statement or a declaration, whether or not any bundle has them."""
    return {
        Line(template, number)
        for template, source in render._sources().items()
        if part_of(template)
        for number, text in lines_of_c(source)
        if text.rstrip().endswith(";")
    }
