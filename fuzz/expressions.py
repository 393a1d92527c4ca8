"""Fuzz the path from an expression to its C, for a bounded time. It needs `pip install atheris`.

    python fuzz/expressions.py [SECONDS]

Any text must give a problem whose C can be printed, or a CbfgenError, within 20 s and 2 GB. An input that does not
is saved as crash-*, timeout-* or oom-* in the current folder; keep it as a test in tests/problem.
"""

import sys

import atheris

with atheris.instrument_imports(include=["cbfgen.problem", "cbfgen.emit"]):
    from cbfgen.emit.real import FLOAT32
    from cbfgen.emit.robot_loops import RobotLoops
    from cbfgen.emit.terms import terms_context
    from cbfgen.errors import CbfgenError
    from cbfgen.problem.algebra.functions import CALLABLE
    from cbfgen.problem.load import load_problem

WORDS = [
    *"xxxvvuh()))+-*/^,<>",
    "**",
    "<=",
    "==",
    " and ",
    " or ",
    "not ",
    "0",
    "1",
    "2",
    "9",
    ".5",
    "1e300",
    "1e-300",
    "pi",
]
WORDS += [f"{name}(" for name in CALLABLE]


def check(data: bytes) -> None:
    if len(data) < 2:
        return
    place, body = data[0] % 8, data[1:]
    text = (
        body.decode(errors="replace")
        if data[0] > 230
        else "".join(WORDS[byte % 40 if byte < 128 else byte % len(WORDS)] for byte in body)
    )
    text += ")" * (text.count("(") - text.count(")"))
    barrier = {"h": text if place < 3 else "x", "alpha": text if place == 3 else "h"}
    problem = {
        "name": "fuzz",
        "dt": 0.01,
        "states": {"x": [-1, 1], "v": [-1, 1]},
        "inputs": {"u": [-1, 1]},
        "dynamics": {"x": text if place == 4 else "v", "v": f"u + {text}" if place == 5 else "u"},
        "regions": {"a": {6: text, 7: f"{text} > x"}.get(place, "x > 0"), "b": "else"},
        "barriers": {"b": barrier},
        "learning": {"guard": {"x": 0.1}},
    }
    try:
        loaded = load_problem(problem)
        terms_context(loaded, FLOAT32, RobotLoops(loaded, FLOAT32), learned=True)
    except CbfgenError:
        pass
    except Exception:
        print(f"place {place}: {text!r}")
        raise


if __name__ == "__main__":
    seconds = sys.argv[1] if sys.argv[1:] else "120"
    atheris.Setup(
        [sys.argv[0], f"-max_total_time={seconds}", "-max_len=24", "-timeout=20", "-rss_limit_mb=2048"], check
    )
    atheris.Fuzz()
