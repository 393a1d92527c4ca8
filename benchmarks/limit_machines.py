"""Machines with plain limits: each is a problem file, and a truth that was written apart from it.

    python benchmarks/limit_machines.py MACHINE [--mode auto] [--online]      # prints its problem file

Nothing here uses cbfgen. In a truth, `x` and `u` are sequences of numbers, arrays or symbols, and `lib` is the module
that has `sin`, `cos`, `tan` and `sqrt` for them: NumPy, CasADi or JAX's NumPy.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MODES = {"plain": "", "auto": 'rate = "auto"\n'}
G = 9.81


@dataclass(frozen=True)
class Machine:
    name: str
    dt: float
    states: dict
    inputs: dict
    dynamics: dict
    limits: dict
    slope: Callable
    """(x, u, lib) -> the true derivative of each state."""
    room: Callable
    """(x, lib) -> smooth terms of about unit size, which are all non-negative exactly within the limits."""
    start: tuple
    horizon: float = 6
    """A state that can be kept within the limits for this many seconds counts as savable."""
    periodic: tuple = ()
    is_affine: bool = True

    def text(self, mode="plain", *, online=False):
        """The problem file."""

        def keys(table):
            return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())

        head = {"name": self.name, "dt": self.dt} | ({"periodic": self.periodic} if self.periodic else {})
        tables = [f"[{name}]\n{keys(getattr(self, name))}" for name in ("states", "inputs", "dynamics")]
        barriers = [f'[barriers.{name}]\nh = "{h}"\n{MODES[mode]}' for name, h in self.limits.items()]
        return "\n".join([keys(head), *tables, *barriers, *["[online]\n"] * online])

    @property
    def ranges(self):
        """The states' low and high ends, shape (2, n)."""
        return np.array(list(self.states.values()), dtype=float).T

    @property
    def input_ranges(self):
        return np.array(list(self.inputs.values()), dtype=float).T

    def least_room(self, x):
        """For `x` with a row for each state."""
        return np.min(self.room(x, np), axis=0)

    def advance(self, x, u, seconds, substeps=4):
        """Hold `u`. Returns the state, and the least room on the way there. `x` and `u` may have a column per run."""
        step, lowest = seconds / substeps, np.inf

        def slope(at):
            return np.array(self.slope(at, u, np))

        for _ in range(substeps):
            x = runge_kutta(slope, x, step)
            lowest = np.minimum(lowest, self.least_room(x))
        return x, lowest


def runge_kutta(slope, x, step):
    first = slope(x)
    second = slope(x + step / 2 * first)
    third = slope(x + step / 2 * second)
    return x + step / 6 * (first + 2 * second + 2 * third + slope(x + step * third))


def within(*pairs):
    """The room on both sides of each (value, bound)."""
    return [1 + side * value / bound for value, bound in pairs for side in (-1, 1)]


def cart_and_pole(cart, pole, arm, inertia, g):
    """Lagrange's equations by Cramer's rule. `arm` reaches the pole's centre of mass; `inertia` is about the pivot."""

    def slope(x, u, lib):
        _, v, angle, spin = x
        coupling = pole * arm * lib.cos(angle)
        force, torque = u[0] + pole * arm * spin**2 * lib.sin(angle), pole * g * arm * lib.sin(angle)
        determinant = (cart + pole) * inertia - coupling**2
        return [
            v,
            (inertia * force - coupling * torque) / determinant,
            spin,
            ((cart + pole) * torque - coupling * force) / determinant,
        ]

    return slope


_CART = "(F + 0.2*sin(th)*(0.6*w**2 - 9.81*cos(th))) / (1.1 + 0.2*sin(th)**2)"
_GYM_PUSH = "(F + 0.05*w**2*sin(th)) / 1.1"
_GYM_POLE = f"(9.8*sin(th) - cos(th)*{_GYM_PUSH}) / (0.5*(4/3 - 0.1*cos(th)**2/1.1))"

_MACHINES = [
    Machine(
        name="cartpole",
        dt=0.02,
        states={"x": [-2, 2], "v": [-3, 3], "th": [-0.4, 0.4], "w": [-3, 3]},
        inputs={"F": [-8, 8]},
        dynamics={"x": "v", "v": _CART, "th": "w", "w": f"(9.81*sin(th) - cos(th)*{_CART}) / 0.6"},
        limits={"track": "1.5 - abs(x)", "tilt": "0.3 - abs(th)"},
        slope=cart_and_pole(1.1, 0.2, 0.6, 0.2 * 0.6**2, G),
        room=lambda x, lib: within((x[0], 1.5), (x[2], 0.3)),
        start=(0, 0, 0, 0),
    ),
    Machine(
        name="crane",
        dt=0.02,
        states={"x": [-3.5, 3.5], "v": [-2, 2], "th": [-0.3, 0.3], "w": [-1, 1]},
        inputs={"a": [-1.5, 1.5]},
        dynamics={"x": "v", "v": "a", "th": "w", "w": "-(9.81*sin(th) + a*cos(th)) / 2"},
        limits={"load": "3 - abs(x + 2*sin(th))", "swing": "0.2 - abs(th)", "speed": "1.8 - abs(v)"},
        slope=lambda x, u, lib: [x[1], u[0], x[3], -G / 2 * lib.sin(x[2]) - u[0] / 2 * lib.cos(x[2])],
        room=lambda x, lib: within((x[0] + 2 * lib.sin(x[2]), 3), (x[2], 0.2), (x[1], 1.8)),
        start=(0, 0, 0, 0),
    ),
    Machine(
        name="jerk_axis",
        dt=0.01,
        states={"x": [-1.1, 1.1], "v": [-1.6, 1.6], "a": [-3.2, 3.2]},
        inputs={"jerk": [-12, 12]},
        dynamics={"x": "v", "v": "a", "a": "jerk"},
        limits={"travel": "1 - abs(x)", "speed": "1.5 - abs(v)", "acceleration": "3 - abs(a)"},
        slope=lambda x, u, lib: [x[1], x[2], u[0]],
        room=lambda x, lib: within((x[0], 1), (x[1], 1.5), (x[2], 3)),
        start=(0, 0, 0),
        horizon=3,
    ),
    Machine(
        name="planar_quadrotor",
        dt=0.02,
        states={
            "x": [-2.5, 2.5],
            "z": [0, 3.3],
            "th": [-0.8, 0.8],
            "vx": [-3, 3],
            "vz": [-3, 3],
            "w": [-5, 5],
        },
        inputs={"left": [1, 8], "right": [1, 8]},
        dynamics={
            "x": "vx",
            "z": "vz",
            "th": "w",
            "vx": "(left + right)*sin(th)",
            "vz": "(left + right)*cos(th) - 9.81",
            "w": "6*(left - right)",
        },
        limits={"walls": "2 - abs(x)", "floor": "z - 0.3", "ceiling": "3 - z", "tilt": "0.6 - abs(th)"},
        slope=lambda x, u, lib: [
            *x[3:],
            (u[0] + u[1]) * lib.sin(x[2]),
            (u[0] + u[1]) * lib.cos(x[2]) - G,
            6 * u[0] - 6 * u[1],
        ],
        room=lambda x, lib: within((x[0], 2), (x[1] - 1.65, 1.35), (x[2], 0.6)),
        start=(0, 1.65, 0, 0, 0, 0),
    ),
    # Its savable states have the area 16/3.
    Machine(
        name="double_integrator",
        dt=0.02,
        states={"x": [-1.2, 1.2], "v": [-2.2, 2.2]},
        inputs={"u": [-1, 1]},
        dynamics={"x": "v", "v": "u"},
        limits={"travel": "1 - abs(x)"},
        slope=lambda x, u, lib: [x[1], u[0]],
        room=lambda x, lib: within((x[0], 1)),
        start=(0, 0),
    ),
    # After refineCBF.
    Machine(
        name="pendulum",
        dt=0.02,
        states={"th": [-1.2, 1.2], "w": [-1.6, 1.6]},
        inputs={"u": [-3, 3]},
        dynamics={"th": "w", "w": "sin(th) + u"},
        limits={"tilt": "1 - abs(th)", "spin": "2 - w**2"},
        slope=lambda x, u, lib: [x[1], u[0] + lib.sin(x[0])],
        room=lambda x, lib: within((x[0], 1), (x[1], 2**0.5)),
        start=(0, 0),
    ),
    # refineCBF's speed and turn rate, in a yard of our own. It cannot stop, and a full circle takes 12.6 s.
    Machine(
        name="dubins",
        dt=0.05,
        states={"x": [-7.5, 7.5], "y": [-7.5, 7.5], "th": [-np.pi, np.pi]},
        inputs={"turn": [-0.5, 0.5]},
        dynamics={"x": "cos(th)", "y": "sin(th)", "th": "turn"},
        limits={"post": "hypot(x, y) - 1", "east_west": "7 - abs(x)", "north_south": "7 - abs(y)"},
        slope=lambda x, u, lib: [lib.cos(x[2]), lib.sin(x[2]), u[0]],
        room=lambda x, lib: [
            (lib.sqrt(x[0] ** 2 + x[1] ** 2 + 1) - 2**0.5) / 5,
            *within((x[0], 7), (x[1], 7)),
        ],
        start=(-4, -2, 0),
        horizon=15,
        periodic=("th",),
    ),
    # After safe-control-gym: the pole is a uniform rod, of which 0.5 m is half.
    Machine(
        name="gym_cartpole",
        dt=0.02,
        states={"x": [-2.4, 2.4], "v": [-2.4, 2.4], "th": [-0.24, 0.24], "w": [-2.4, 2.4]},
        inputs={"F": [-10, 10]},
        dynamics={"x": "v", "v": f"{_GYM_PUSH} - 0.05*cos(th)/1.1*{_GYM_POLE}", "th": "w", "w": _GYM_POLE},
        limits={"track": "2 - abs(x)", "speed": "2 - abs(v)", "tilt": "0.18 - abs(th)", "spin": "2 - abs(w)"},
        slope=cart_and_pole(1, 0.1, 0.5, 0.1 / 3, 9.8),
        room=lambda x, lib: within((x[0], 2), (x[1], 2), (x[2], 0.18), (x[3], 2)),
        start=(0, 0, 0, 0),
    ),
    # The middle of its room is taken by a post.
    Machine(
        name="puck",
        dt=0.02,
        states={"x": [-3.3, 3.3], "y": [-3.3, 3.3], "vx": [-3, 3], "vy": [-3, 3]},
        inputs={"ax": [-2, 2], "ay": [-2, 2]},
        dynamics={"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"},
        limits={"post": "hypot(x, y) - 1", "east_west": "3 - abs(x)", "north_south": "3 - abs(y)"},
        slope=lambda x, u, lib: [x[2], x[3], u[0], u[1]],
        room=lambda x, lib: [
            (lib.sqrt(x[0] ** 2 + x[1] ** 2 + 1) - 2**0.5) / 2,
            *within((x[0], 3), (x[1], 3)),
        ],
        start=(-2, 0, 0, 0),
        horizon=4,
    ),
    # A motor holds a load. Its winding heats with the square of the current, also when it brakes.
    Machine(
        name="hoist",
        dt=0.02,
        states={"z": [-1.2, 1.2], "v": [-3, 3], "heat": [0, 22]},
        inputs={"I": [-2, 6]},
        dynamics={"z": "v", "v": "2*I - 4 - 0.5*v", "heat": "0.3*I**2 - 0.1*heat"},
        limits={"travel": "1 - abs(z)", "winding": "20 - heat"},
        slope=lambda x, u, lib: [x[1], 2 * (u[0] - 2) - x[1] / 2, (3 * u[0] * u[0] - x[2]) / 10],
        room=lambda x, lib: [*within((x[0], 1)), 2 - x[2] / 10],
        start=(0, 0, 12),
        is_affine=False,
    ),
]
MACHINES = {machine.name: machine for machine in _MACHINES}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("machine", choices=MACHINES)
    parser.add_argument("--mode", choices=MODES, default="plain")
    parser.add_argument("--online", action="store_true", help="with an empty [online]")
    given = parser.parse_args()
    print(MACHINES[given.machine].text(given.mode, online=given.online), end="")
