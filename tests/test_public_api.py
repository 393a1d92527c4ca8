"""The public functions say what they take and return, and their results have the keys and types that they state."""

import inspect
import re
import types
import typing

import pytest

import cbfgen
import cbfgen_runtime
from cbfgen.learning.fit_summary import FitSummary
from cbfgen_runtime.manifest import Manifest, read_manifest
from support import ROOT, scalar_log, toy

EXPORTS = {name: getattr(package, name) for package in (cbfgen, cbfgen_runtime) for name in package.__all__}
# The docstrings of Model, Problem and Reference say which of their members are public.
PUBLIC = {name: value for name, value in EXPORTS.items() if inspect.isfunction(value)}
PUBLIC |= {name: EXPORTS[name] for name in ("Loop", "Reference")}
PUBLIC |= {
    f"{owner}.{name}": member
    for owner in cbfgen_runtime.__all__
    if inspect.isclass(EXPORTS[owner])
    for name, member in vars(EXPORTS[owner]).items()
    if inspect.isfunction(member) and not name.startswith("_")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_function_documents_each_argument_and_its_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    arguments = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    documented = re.findall(r"(?m)^    (\w+): \S", arguments)
    assert documented == [parameter for parameter in signature.parameters if parameter != "self"]
    assert bool(re.search(r"\nReturns:\n    \S", text)) == (signature.return_annotation is not None)
    assert "[str, typing.Any]" not in str(signature.return_annotation)


def faults(value, kind, place="result"):
    """Where a value is not of a type. Neither mypy nor json.loads checks what a file or a ** puts in a dict."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return min((faults(value, option, place) for option in arguments), key=len)
    if typing.is_typeddict(kind) and isinstance(value, dict):
        hints = typing.get_type_hints(kind)
        odd = (value.keys() - hints.keys()) | (kind.__required_keys__ - value.keys())
        found = [f"{place}.{key} is missing or undeclared" for key in odd]
        return found + [
            f for key in hints.keys() & value for f in faults(value[key], hints[key], f"{place}.{key}")
        ]
    if origin in (list, dict) and isinstance(value, origin):
        items = value.items() if origin is dict else enumerate(value)
        return [fault for key, item in items for fault in faults(item, arguments[-1], f"{place}.{key}")]
    if origin is typing.Literal:
        fits = value in arguments
    else:
        fits = not (origin or typing.is_typeddict(kind)) and isinstance(
            value, float | int if kind is float else kind
        )
    return [] if fits else [f"{place} is {value!r}, not {kind}"]


@pytest.mark.briefly_verified
def test_results_are_dicts_of_their_stated_types(tmp_path):
    plant = {"start": {"x": 1}, "duration": 2, "reference": {"u": "sin(9*t) - 1"}, "dynamics": {"x": "0.8*u"}}
    problem = toy(inputs={"u": [-5, 5]}, regions={"low": "x < 0.5", "high": "else"}, plant=plant, online={})
    log, bundle = scalar_log(lambda x, u: 0.8 * u, noise=1e-4), tmp_path / "bundle"
    for function, arguments, options in [
        (cbfgen.build, (problem, log, bundle), {}),
        (cbfgen.generate, (bundle, tmp_path / "again"), {}),
        (cbfgen.verify, (bundle,), {"states": 20}),
        (cbfgen.trial, (bundle,), {}),
        (cbfgen.simulate, (bundle,), {}),
        (cbfgen.explain, (bundle, [-1.9]), {}),
        (cbfgen.report, (bundle, log), {}),
        (cbfgen.describe_logs, ([log], problem), {}),
        (cbfgen.export, (bundle, tmp_path / "firmware"), {"format": "firmware"}),
        (cbfgen.learn, (problem, tmp_path / "learned"), {"max_episodes": 1}),
    ]:
        stated = inspect.signature(function).return_annotation
        assert faults(function(*arguments, **options), stated, function.__name__) == []


def test_files_of_format_1_are_of_the_stated_types_too():
    folder = ROOT / "tests" / "fixtures" / "format1"
    manifest = read_manifest(folder)
    assert faults(manifest, Manifest) + faults(cbfgen.load_model(folder).summary, FitSummary) == []
    assert len(faults({**manifest, "dt": "0.02", "new": 1}, Manifest)) == 2
