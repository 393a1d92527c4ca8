"""The one Jinja renderer."""

import hashlib
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import jinja2
from jinja2 import Environment, FunctionLoader, PackageLoader, StrictUndefined, select_autoescape
from jinja2.bccache import Bucket, FileSystemBytecodeCache

from cbfgen.emit.clashes import Names, renamed
from cbfgen_runtime.compiler import user_cache


def render(template: str, /, **context: Any) -> str:
    """Fill a template. Those named *.html.j2 and *.xml.j2 escape what they are given."""
    clashes = _names().clashes(context["name"]) if "NAME" in context and _is_c(template) else frozenset()
    return _environment(clashes).get_template(template).render(**context)


def comment(text: object) -> str:
    """A user's text as it may stand in a C comment: one line of ASCII that cannot end or nest it."""
    line = " ".join(str(text).split()).encode("ascii", "backslashreplace").decode()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=[*/])|(?<=\?)(?=\?)", " ", line)


@cache
def _sources() -> dict[str, str]:
    loader = PackageLoader("cbfgen.templates", ".")
    names = [name for name in loader.list_templates() if name.endswith(".j2")]
    return {name: loader.get_source(Environment(), name)[0] for name in names}


def _is_c(template: str) -> bool:
    return template.endswith((".c.j2", ".h.j2", ".ino.j2"))


@cache
def _names() -> Names:
    return Names(text for template, text in _sources().items() if _is_c(template))


class _CompiledTemplates(FileSystemBytecodeCache):
    """Kept beside the compiled filters, since compiling takes far longer than filling. It may fail without harm."""

    def __init__(self) -> None:
        # Jinja notices another template or Python, but not another Jinja, nor other settings in this file.
        key = hashlib.sha256(jinja2.__version__.encode() + Path(__file__).read_bytes()).hexdigest()[:16]
        super().__init__(str(user_cache() / f"templates-{key}"))

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            Path(self.directory).mkdir(parents=True, exist_ok=True)
            super().dump_bytecode(bucket)


@cache
def _environment(clashes: frozenset[str]) -> Environment:
    environment = Environment(
        loader=FunctionLoader(lambda template: renamed(_sources()[template], clashes)),
        bytecode_cache=None if clashes else _CompiledTemplates(),
        undefined=StrictUndefined,
        autoescape=select_autoescape(("html.j2", "xml.j2")),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = comment
    return environment
