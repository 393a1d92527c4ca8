"""`cbfgen prove`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from cbfgen.cli.options import Bundle
from cbfgen.cli.output import JsonFlag, finish

if TYPE_CHECKING:
    from cbfgen.proving.record import Proof

# One fault tends to raise an alarm at each later use of its value. The first ones are nearest to the cause.
_SHOWN_ALARMS = 20


def prove(directory: Bundle, as_json: JsonFlag = False) -> None:
    """Show with Frama-C that the bundle's C has no run-time error, whatever it is given."""
    from cbfgen.proving import prove as proving

    proof = proving.prove(directory)
    finish(proof, _lines(proof), as_json=as_json, passed=proof["passed"])


def _lines(proof: "Proof") -> Iterator[str]:
    alarms = proof["alarms"]
    for alarm in alarms[:_SHOWN_ALARMS]:
        yield f"{alarm['file']}:{alarm['line']}: cannot rule out {alarm['fault']}: {alarm['condition']}"
    if len(alarms) > _SHOWN_ALARMS:
        yield f"and {len(alarms) - _SHOWN_ALARMS} more, which --json lists"
    yield f"{proof['analyser']} took {proof['seconds']:.0f} s for: {'; '.join(proof['parts'])}"
    if proof["passed"]:
        yield "proved, for any bits in the arguments and any sequence of calls:"
        yield "  no invalid access, no uninitialised read and no integer overflow; u is finite and within its limits"
        yield "assumed: init or reset prepared the memory, the arrays have their sizes, and the compiler is right"
    else:
        yield f"NOT PROVED: {len(alarms)} {'alarm is' if len(alarms) == 1 else 'alarms are'} left"
