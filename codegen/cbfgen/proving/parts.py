"""The parts of a bundle's proof, and the C that calls the bundle in each. docs/proof.md gives the argument."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cbfgen.emit.real import REALS
from cbfgen.emit.render import render
from cbfgen_runtime.manifest import Manifest, has_online_step, size_macro

FIRST_PROVABLE_FORMAT = 3
"""The C of earlier bundles was not written for the analyser. It is analysed whole, and leaves alarms."""
CONTRACTS = "cbfgen-proof.h"

# Loops over states, inputs and a working set are followed turn by turn, which shows that they fill their arrays.
# Longer ones are the solver's iterations and the rollout's strides, for which a fixed point is far quicker.
_SHORT_LOOP = 20
# More than any loop over a GP's tables has. Their lengths are data, so no fixed point would bound the indices.
_ANY_LOOP = 1_000_000

_UNARY = (
    "sqrt fabs floor ceil exp expm1 log log1p erf sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
)
_BINARY = "pow atan2 fmod remainder hypot copysign"


@dataclass(frozen=True)
class Part:
    """One run of the analyser."""

    name: str
    title: str
    """What it covers, as a user would say."""
    options: tuple[str, ...]
    assumed: tuple[str, ...] = ()
    """The functions that it knows only by their contracts. Each is another part's."""
    proved: tuple[str, ...] = ()
    """The functions whose contracts it proves."""

    @property
    def driver(self) -> str:
        """No bundle has a file of this name, since a problem's name has no hyphen."""
        return f"cbfgen-{self.name}.c"


def parts_of(manifest: Manifest, sources: Mapping[str, bytes]) -> list[Part]:
    contracts = _contracts(manifest, sources)
    assumed = tuple(f"{manifest['name']}_{function}" for function in contracts)
    array_loops = ("-eva-auto-loop-unroll", str(max(_SHORT_LOOP, _longest_array(manifest, sources))))
    parts = [Part("step", "the plain step", array_loops, assumed)]
    if has_online_step(manifest):
        parts.append(Part("online", "the online step", array_loops, assumed))
    if "solve_program" in contracts:
        short_loops = ("-eva-auto-loop-unroll", str(_SHORT_LOOP))
        parts.append(Part("solver", "the solver and the final check", short_loops, proved=assumed[:1]))
    if "find_residual" in contracts:
        every_loop = ("-eva-min-loop-unroll", str(_ANY_LOOP))
        parts.append(Part("gps", "the GPs", every_loop, proved=assumed[1:]))
    return parts


def driver_files(manifest: Manifest, sources: Mapping[str, bytes], parts: Sequence[Part]) -> dict[str, str]:
    """What the analyser reads beside the bundle's own files."""
    name, largest = manifest["name"], REALS[manifest["options"]["real"]].largest
    limits = [
        (float(-largest if low is None else low).hex(), float(largest if high is None else high).hex())
        for low, high in manifest["limits"].values()
    ]
    context = {
        "name": name,
        "NAME": name.upper(),
        "T": f"{name}_real",
        "limits": limits,
        "measured": size_macro(manifest),
        "contracts": _contracts(manifest, sources),
        "has_constraints": bool(manifest.get("constraints")),
        "has_budget": b"int32_t budget;" in sources.get(f"{name}_solver.h", b""),
    }
    return {
        "math.h": render("proof/math.h.j2", unary=_UNARY.split(), binary=_BINARY.split()),
        CONTRACTS: render("proof/proof.h.j2", **context),
    } | {part.driver: render(f"proof/{part.name}.c.j2", **context) for part in parts}


def _longest_array(manifest: Manifest, sources: Mapping[str, bytes]) -> int:
    """Of those that a step must be seen to fill: x, the estimator's unknowns, and the working set."""
    headers = b"".join(sources.get(f"{manifest['name']}{ending}", b"") for ending in (".h", "_solver.h"))
    return max(map(int, re.findall(rb"#define \w+_(?:NX|UNKNOWNS|PROGRAM_CONES) (\d+)", headers)), default=0)


def _contracts(manifest: Manifest, sources: Mapping[str, bytes]) -> tuple[str, ...]:
    """A step calls these from many places. Analysed once, they take a fraction of the time."""
    if manifest["format"] < FIRST_PROVABLE_FORMAT:
        return ()
    has_gps = f"{manifest['name']}_residual.c" in sources
    return ("solve_program", "find_residual") if has_gps else ("solve_program",)
