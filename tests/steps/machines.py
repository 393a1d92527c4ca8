"""Small machines that between them have every part of the step's C."""

from dataclasses import replace

import numpy as np

from cbfgen.emit.options import Options
from steps.machine import Machine, braking
from support import toy


def sides(count, **columns):
    """A group of the outward normals of a polygon, in no order."""
    angles = np.random.default_rng(0).permutation(count) * 2 * np.pi / count + 0.1
    return {"side": {"rows": [{"c": np.cos(angle), "s": np.sin(angle)} | columns for angle in angles]}}


PUCK = toy(
    dt=0.05,
    states={"x": [-2, 2], "y": [-2, 2], "vx": [-2, 2], "vy": [-2, 2]},
    inputs={"ax": [-4, 4], "ay": [-3, 5]},
    dynamics={"x": "vx", "y": "vy", "vx": "ax", "vy": "ay + 0.2*ax"},
)
PLANE = toy(
    states={"x": [-1.5, 1.5], "y": [-1.5, 1.5]},
    inputs={"a": [-3, 3], "b": [-3, 3]},
    dynamics={"x": "a + 2*y", "y": "b + 0.4*a"},
    groups=sides(28),
    barriers={"pen": {"each": "side", "h": "1.2 - side_c*x - side_s*y", "rate": 5}},
)

MACHINES = {
    # Every cone is formed. Its regions overlap, have guards and leave a gap, and its terms are not defined everywhere.
    "pendulum": Machine(
        toy(
            periodic=["th"],
            states={"th": [-3, 3], "w": [-4, 4]},
            signals={"most": [2, 4]},
            inputs={"u": [-8, 6]},
            dynamics={"th": "w", "w": "u - 3*sin(pi*th/3) + 0.1*sqrt(w + 4.5)"},
            regions={"back": "w < 0.5", "forth": "0 <= w <= 3.5", "fast": "3 < w <= 4.75"},
            learning={"guard": {"w": 0.25}},
            goals={"calm": {"V": "(w - 1)**2", "rate": 1, "weight": 0.05}},
            barriers={
                "arc": {"h": "cos(pi*th/3) + 0.8", "rate": [2, 3]},
                "speed": {"h": "sqrt(most - 1.7) + 0.3 - 0.5*w", "rate": 4},
            },
            constraints={"grip": {"rule": "abs(u) <= 2*sqrt(most - 1.9) + 2", "region": "forth"}},
            fallback={"u": "-3*w + 0.1*sqrt(most - 1.6)"},
            online={"delay": 0.2},
        )
    ),
    # Slots of moving posts, and actuators that differ.
    "rover": Machine(
        PUCK
        | {
            "groups": {
                "post": {
                    "slots": 3,
                    "signals": {"x": [-2, 2], "y": [-2, 2], "v": [-1, 1]},
                    "rates": {"x": "v"},
                }
            },
            "barriers": {
                "clear": {"each": "post", "h": "hypot(x - post_x, y - post_y) - 0.4", "rate": [2, 3]}
            },
            "goals": {"cruise": {"V": "(vx - 1)**2", "rate": 1, "weight": 0.1}},
            "constraints": {"grip": {"rule": "hypot(ax, ay) <= 4.5"}},
            "fallback": {"ax": 1, "ay": -1},
            "online": {"delay": {"ax": 0.1}, "lag": {"ax": 0.1, "ay": 0.03}, "slew": {"ax": 50}},
        },
        entries=("slots",),
    ),
    # More barriers than the working set holds, and nothing to predict.
    "pen": Machine(
        PLANE
        | {
            "dynamics": {"x": "a + 2*y + 0.1*sqrt(y + 1.7)", "y": "b + 0.4*a"},
            "barriers": PLANE["barriers"]
            | {
                "post": {"h": "hypot(x - 0.5, y) - 0.3", "rate": 3},
                "roof": {"h": "1.5 - y", "alpha": "3*log(1 + 4*h)"},
            },
            "regions": {
                "west": "x < 0 or y < -900",
                "east": "0 <= x <= 1.6 or y < -900",
                "far": "x > 1.9 or y < -999",
            },
            "learning": {"guard": {"x": 0.125, "y": 0.5}},
            "online": {},
        },
        entries=("lost_region",),
        working_set=6,
    ),
    # Barriers that curve away from a machine that acts at once, and a slew limit without constraints.
    "bowl": Machine(
        toy(
            dt=0.05,
            inputs={"u": [-4, 4]},
            groups={"rim": {"rows": [{"at": -0.3}, {"at": 0.4}]}},
            barriers={"within": {"each": "rim", "h": "2 - (x - rim_at)**2", "rate": 2}},
            online={"slew": 50},
        )
    ),
    # Such a barrier behind a lag, and a fallback to be filtered when a sensor times out.
    "cup": Machine(
        toy(
            dt=0.05,
            states={"x": [-2, 2], "z": [-1, 1]},
            inputs={"u": [-4, 4]},
            dynamics={"x": "u", "z": "-z"},
            barriers={
                "rim": {"h": "2 - x**2", "rate": 2},
                "lid": {"h": "3 + x - z**2", "rate": 2},
                "rim again": {"h": "2 - x**2", "rate": 2},
            },
            fallback={"u": "1 - x"},
            sensors={"x": {"noise": 2e-3, "timeout": 0.1}, "z": {"noise": 0.01, "timeout": 0.2}},
            online={"lag": 0.1},
        )
    ),
    # Kernels in two regions, and every cone formed.
    "sledge": Machine({"learning": {"guard": {"p": 0.3}}}, "format2"),
    # Learned servos, within many barriers.
    "gantry": Machine(
        {
            "groups": sides(40),
            "barriers": {"pen": {"each": "side", "h": "1.5 - side_c*slide - side_s*lift", "rate": 4}},
        },
        "format3_servos",
        beta=4,
        working_set=9,
    ),
    # No sensor of its speed, an output that the input moves at once, and roots that have no slope at zero.
    "lift": Machine(
        toy(
            dt=0.05,
            states={"x": [-2, 2], "v": [-3, 3], "wear": [-1, 1]},
            inputs={"u": [-5, 5]},
            dynamics={"x": "v", "v": "u", "wear": "-0.1*sqrt(abs(wear))"},
            outputs={"a": "u", "jolt": "v + 0.3*u", "play": "sqrt(x + 2.4) + 0.1*sqrt(abs(wear))"},
            barriers={
                "floor": {"h": "x + 1.8", "rate": [3, 6]},
                "comfort": {"h": "3 - abs(a)", "rate": 3},
                "smooth": {"h": "3.2 - jolt", "rate": 3},
            },
            constraints={"pull": {"rule": "u >= -2.5 - x"}},
            sensors={
                "x": {"noise": 2e-3, "timeout": 0.2},
                "a": {"noise": 0.05, "period": 0.1, "timeout": 0.3},
                "play": {"noise": 0.02, "timeout": 0.3},
            },
            online={"lag": 0.04},
        )
    ),
    # More plain limits than the solver is given rows, and three controllers.
    "puck": Machine(
        PUCK
        | {
            "groups": sides(7),
            "signals": {"edge": [1, 2], "pace": [-0.5, 0.5]},
            "rates": {"edge": "pace", "pace": "0"},
            "barriers": {
                "pen": {"each": "side", "h": "2.2 - side_c*x - side_s*y"},
                "post": {"h": "hypot(x - edge, y) - 0.3"},
            },
            "regions": {"ice": "x < -0.5", "dry": "-0.5 <= x <= 2.25"},
            "constraints": {"grip": {"rule": "abs(ax) <= 2.5 + y", "region": "ice"}},
            "online": {"delay": {"ax": 0.1}, "lag": {"ay": 0.05}, "slew": {"ax": 60}},
        },
        backup=braking(
            [
                [[0, 0, 0, -4, 0], [0, 0, 0, 0, -4]],
                [[0, -2, 0, -4, 0], [0, 0, -2, 0, -4]],
                [[0, 0, 0, -4, 2], [0, 0, 0, -2, -4]],
            ],
            0.8,
            rest=[1.2, 1.2, 5, 5],
        ),
    ),
    # A learned jump, a barrier with a rate beside a plain limit, and a constraint that is not defined everywhere.
    "kicked": Machine(
        {"constraints": {"pull": {"rule": "u <= 0.5 + sqrt(x + 5.2)"}}},
        "format3_borders",
        braking([[[0, 0, 0]]], 1.2, rest=[1.5, 4]),
        entries=("barriers_hold",),
    ),
    # Jumps that chatter, that move other triggers, and that leave every region.
    "ball": Machine(
        toy(
            dt=0.05,
            states={"x": [-2, 2], "v": [-3, 3]},
            inputs={"u": [-6, 6]},
            dynamics={"x": "v", "v": "u"},
            regions={"left": "-2.2 <= x < 0", "middle": "0 <= x < 0.25", "right": "0.25 <= x <= 2.4"},
            jumps={
                "kick": {"from": "left", "to": "middle", "states": {"v": "v + 0.3"}},
                "slip": {"from": "middle", "to": "right", "states": {"x": "x + 0.4*(v - 1)"}},
                "bounce": {"from": "right", "to": "middle", "states": {"v": "-0.6*v"}},
                "drop": {"from": "middle", "to": "left", "states": {"x": "x - 0.5*v**2"}},
            },
            barriers={
                f"side{k}": {"h": f"2 - {np.cos(k):.2f}*x - {0.6 * np.sin(k):.2f}*v"} for k in range(6)
            },
            online={"delay": 0.1},
        ),
        backup=braking([[[-1.5, 0, -3]]], 0.8, rest=[2, 8]),
        entries=("rollout",),
    ),
    # One barrier, no outputs, and inputs and states that each have their own response time.
    "tanks": Machine(
        toy(
            dt=0.05,
            states={"x": [-1, 1], "y": [-1, 1], "z": [-1, 1]},
            inputs={"u": [-2, 2], "w": [-2, 2]},
            dynamics={"x": "u", "y": "w", "z": "-z"},
            barriers={"full": {"h": "0.5 - x**2", "rate": 3}},
            sensors={
                "x": {"noise": 0, "resolution": 0.01, "timeout": 0.15},
                "y": {"noise": 1e-3, "period": 0.1, "delay": 0.05, "timeout": 0.3},
                "z": {"noise": 0.01, "timeout": 1},
            },
            online={"delay": {"u": 0.2}, "lag": {"w": 0.1}},
        )
    ),
    # An output that two inputs move at once, a signal in the dynamics, and a constraint that may leave no input.
    "mixer": Machine(
        toy(
            dt=0.05,
            signals={"feed": [-1, 1]},
            inputs={"u": [-1, 1], "w": [-2.5, 2.5]},
            dynamics={"x": "u + w + feed"},
            outputs={"flow": "u + w"},
            barriers={"gentle": {"h": "2.6 - abs(flow)"}, "full": {"h": "1.8 - x"}},
            constraints={"prime": {"rule": "u >= 5*feed - 4.5"}},
            fallback={"w": "-0.5*x"},
            sensors={"x": {"noise": 2e-3, "timeout": 0.15}, "flow": {"noise": 0.02, "timeout": 0.4}},
            online={},
        ),
        backup=braking([[[0, 0], [-0.5, -0.5]]], 0.2, rest=[6]),
        entries=("lower",),
    ),
    # Kernels along a rollout, in two regions with a guard.
    "skater": Machine(
        {
            "barriers": {"floor": {"h": "p"}, "end": {"h": "3 - p"}},
            "learning": {"guard": {"p": 0.3}},
            "online": {"delay": 0.04, "lag": 0.03},
        },
        "format2",
        braking([[[0, 0, -5]]], 0.6, rest=[1, 5]),
    ),
    # Not affine in its input, with a border that it slides along.
    "heater": Machine(
        toy(
            dt=0.05,
            states={"x": [0, 2.2], "v": [-2, 2]},
            inputs={"u": [-3, 3]},
            dynamics={"x": "v + 0.1*u**2", "v": "u + 0.2*u**2"},
            regions={"up": "v > 0.5", "down": "else"},
            constraints={"pull": {"rule": "u >= 1.5 - 3*x", "region": "down"}},
            barriers={"hot": {"h": "2 - x"}, "back": {"h": "v + 1.8"}},
            online={},
        ),
        backup=braking([[[0, 0, -3]]], 0.8, rest=[1.5, 4]),
    ),
    # Sensors that are late, slow and periodic, with an output, jumps and a rollout.
    "wheel": Machine(
        toy(
            dt=0.05,
            periodic=["th"],
            states={"th": [-3, 3], "w": [-3, 3]},
            signals={"most": [2, 3]},
            inputs={"u": [-4, 4]},
            dynamics={"th": "w", "w": "u + 0.05*u**2 - 0.5*sin(pi*th/3)"},
            outputs={"load": "w + 0.3*cos(pi*th/3)"},
            regions={"low": "th <= 0.5", "high": "else"},
            jumps={
                "latch": {"from": "low", "to": "high", "states": {"w": "w + 0.4"}},
                "stop": {"from": "high", "to": "low", "states": {"w": "-0.5*w"}},
            },
            barriers={"arc": {"h": "cos(pi*th/3) + 0.8"}, "strain": {"h": "most + 0.8 - load"}},
            sensors={
                "th": {"noise": 2e-3, "delay": 0.1, "timeout": 0.2},
                "w": {"noise": 0.01, "period": 0.15, "timeout": 0.4},
                "load": {"noise": 0.05, "resolution": 0.1, "timeout": 0.25},
            },
            online={},
        ),
        backup=braking([[[0, 0, -4]]], 0.6, rest=[1.5, 5]),
    ),
}

# In float32, which the references do not follow. Their tests have closed forms.
SINGLES = {
    # A step's budget, and an angle whose range float32 cannot hold.
    "hurried": Machine(
        PLANE
        | {
            "periodic": ["phase"],
            "signals": {"phase": [-np.pi, np.pi]},
            "barriers": PLANE["barriers"] | {"floor": {"h": "y + 0.9", "rate": 5}},
            "online": {},
        },
        options=Options(real="float32", max_iterations=3),
    ),
    # No memory, and a stated backup that looks one period ahead.
    "glimpse": Machine(
        toy(
            dt=0.125,
            inputs={"u": [-1, 1]},
            barriers={"floor": {"h": "x"}},
            backup={"inputs": {"u": "0.1*sqrt(x + 4)"}},
        ),
        backup=lambda model: replace(braking([[[0, 0]]], 1, rest=[9])(model), strides=np.ones(1), coasting=0),
        options=Options(real="float32"),
    ),
}
