"""A problem small enough to solve by hand, and tools for the tests of firmware, exports and the loop."""

import subprocess

from cbfgen.emit.bundle import generate
from cbfgen.fitting.fit import fit

WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Werror"]

# The filter gives u = max(u_ref, -2 x), within the limits.
CART = {
    "name": "cart",
    "dt": 0.02,
    "states": {"x": [-1, 3]},
    "inputs": {"u": [-5, 5]},
    "dynamics": {"x": "u"},
    "barriers": {"wall": {"h": "x", "rate": 2}},
    "fallback": {"u": 0.25},
    "plant": {"start": {"x": 1}, "duration": 1, "reference": {"u": "-3"}},
}


def bundle(folder, real="float64", **changes):
    generate(fit(CART | changes), folder, real=real)
    return folder


def run(*command, **options):
    """What a command printed. It must succeed."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
