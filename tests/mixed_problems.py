"""Seeded problems that mix every feature, and the properties that hold of them all. fuzz/problems.py runs many.

A new feature gets a line in `mixed_problem`.
"""

from dataclasses import dataclass

import numpy as np

import cbfgen
from cbfgen.simulation.closed_loop import Trajectory, drive
from cbfgen.simulation.plant import Simulator
from cbfgen.trying.run_log import on_the_bench

# The trial's own threshold, times the size of h in these problems.
GRAZE = 3e-3


@dataclass(frozen=True)
class Mixed:
    problem: dict
    options: dict
    has_logs: bool


def mixed_problem(seed):
    """A point that moves along one or two axes, by its speed or by a force, and is driven at its barriers."""
    random = np.random.default_rng(seed)

    def maybe(chance=0.3):
        return bool(random.random() < chance)

    def number(low, high):
        return round(random.uniform(low, high), 3)

    axes, has_mass, has_logs = "xy"[: 1 + maybe(0.4)], maybe(0.6), maybe(0.5)
    most, style = (
        number(4, 9),
        random.choice(["plain", "auto", "rate", "alpha", "mixed"], p=[0.35, 0.2, 0.25, 0.05, 0.15]),
    )
    driven = [f"v{axis}" if has_mass else axis for axis in axes]
    problem = {
        "name": f"mixed{seed}",
        "dt": 0.02,
        "parameters": {"gain": 1.0},
        "states": {axis: [-3, 3] for axis in axes} | {f"v{axis}": [-3, 3] for axis in axes if has_mass},
        "inputs": {f"u{axis}": [-most, most] for axis in axes},
        "dynamics": {axis: f"v{axis}" for axis in axes if has_mass},
        "signals": {},
        "rates": {},
        "barriers": {"wall": {"h": "2 - abs(x)" if maybe() else "2 - x"}},
    }
    plant = {"start": dict.fromkeys(problem["states"], 0), "duration": 8, "signals": {}, "reference": {}}
    for axis, state in zip(axes, driven, strict=True):
        drag = (
            f"interp({state}, [-3, 0, 3], [-0.9, 0, 0.6])"
            if maybe(0.15) and not has_mass
            else f"{number(0, 0.3)}*{state}"
        )
        problem["dynamics"][state] = f"gain*u{axis} - {drag}"
        speed = f"2.2*tanh(2.7*sin({number(0.5, 1)}*t) - {axis})"
        dither = f"{0.2 * most:.3g}*(sin({number(5, 9)}*t) + sign(sin({number(11, 17)}*t)))"
        plant["reference"][f"u{axis}"] = (
            f"3*({speed} - v{axis}) + {dither}" if has_mass else f"2*{speed} + {dither}"
        )

    if maybe():
        problem["signals"]["wind"], plant["signals"]["wind"] = [-0.5, 0.5], str(number(-0.5, 0.5))
        problem["dynamics"][driven[0]] += " + wind"
    if maybe(0.2):
        problem["signals"]["reach"], problem["rates"]["reach"], plant["signals"]["reach"] = (
            [1.5, 2.2],
            "0",
            "1.8",
        )
        problem["barriers"]["wall"]["h"] = problem["barriers"]["wall"]["h"].replace("2", "reach")
    if maybe(0.2):
        problem["periodic"], problem["states"]["phase"], problem["dynamics"]["phase"] = (
            ["phase"],
            ["-pi", "pi"],
            "2",
        )
        problem["dynamics"][driven[0]] += " + 0.3*sin(phase)"
        plant["start"]["phase"] = 0
    if has_mass and maybe():
        problem["barriers"]["speed"] = {"h": "4 - vx**2" if maybe(0.5) else "2 - vx"}
    if len(axes) == 2 and maybe(0.6):
        problem["barriers"]["posts"] = {"each": "post", "h": "hypot(x - post_x, y - post_y) - 0.4"}
        posts = [{"x": 1, "y": number(0.8, 1.5)}, {"x": -1.2, "y": number(-1.5, -0.8)}]
        problem["groups"] = {"post": {"rows": posts}}
        if maybe(0.5):
            problem["groups"], plant["groups"] = (
                {"post": {"slots": 2, "signals": {"x": [-2, 2], "y": [-2, 2]}}},
                {"post": posts},
            )
    for index, barrier in enumerate(problem["barriers"].values()):
        rate = number(1, 3) if maybe(0.7) else number(5, 20)
        own = {"auto": {"rate": "auto"}, "rate": {"rate": rate}, "alpha": {"alpha": f"{rate}*tanh(h)"}}
        barrier |= own.get("rate" if style == "mixed" and index else style, {})
        barrier |= {"margin": number(0.01, 0.1)} if maybe(0.5) else {}

    if style == "plain" and maybe(0.25):
        problem["dynamics"][driven[0]] += " - 0.01*ux**2"
    elif maybe(0.15):
        problem["goals"] = {"home": {"V": f"({driven[0]} - 1)**2", "rate": 1, "weight": 0.1}}
    if style == "plain" and has_mass and maybe(0.2):
        problem["backup"] = {"inputs": {f"u{axis}": f"-8*v{axis}" for axis in axes}}
        problem["backup"]["inputs"]["ux"] += " - wind" * ("wind" in problem["signals"])
    if maybe():
        problem["regions"] = {"ice": f"x > {number(-1, 1)}", "dry": "else"}
        problem["learning"] = {"guard": {"x": 0.05}} if maybe(0.5) else {}
        plant["regions"] = {"ice": {"parameters": {"gain": number(0.7, 0.9)}}} if has_logs else {}
    if maybe():
        rule = f"hypot(ux, uy) <= {0.8 * most:.3g}" if len(axes) == 2 else f"abs(ux) <= {0.7 * most:.3g}"
        problem["constraints"] = {
            "grip": {"rule": rule} | ({"region": "ice"} if "regions" in problem and maybe(0.5) else {})
        }
    if maybe(0.2):
        problem["fallback"] = {"ux": f"-0.5*{driven[0]}"}
    if maybe(0.6):
        actuator = {"delay": 0.02 * int(random.integers(3)), "lag": number(0.01, 0.1)} if maybe(0.5) else {}
        plant |= actuator
        problem["online"] = ({} if has_logs else actuator) | (
            {"slew": number(3, 20) * most} if maybe() else {}
        )
    if has_logs:
        plant["parameters"] = {"gain": number(0.8, 1.2)}
    if maybe(0.5):
        plant["noise"] = {state: 10 ** number(-4, -3) for state in [*axes, *driven]}
    options = {"real": "float32"} if maybe() else {"solver": "cvxpygen"} if maybe(0.05) else {}
    if "online" in problem and maybe(0.4):
        hidden = driven if has_mass and maybe(0.6) else []
        problem["sensors"] = {state: {} for state in problem["states"] if state not in hidden}
        gauge = {"resolution": 1e-3} if maybe(0.5) else {"period": 0.06} if maybe(0.5) else {}
        problem["sensors"]["x"], plant["sensors"] = {} if has_logs else gauge, {"x": gauge}
        for state in plant.get("noise", {}).keys() & problem["sensors"].keys() if not has_logs else ():
            problem["sensors"][state] = problem["sensors"][state] | {"noise": plant["noise"][state]}
    if maybe(0.2):
        problem["outputs"] = {"load": f"ux + 0.5*{driven[0]}"}
        problem["barriers"]["gentle"] = {"h": f"{0.8 * most:.3g} - load"}
        if "sensors" in problem and maybe(0.5):
            problem["sensors"]["load"] = {}
    if "regions" in problem and has_mass and style == "plain" and maybe(0.7):
        kick = number(0.2, 0.6)
        jump = {"from": "dry", "to": "ice", "states": {"vx": f"vx + {kick}"}}
        if has_logs:
            plant["jumps"] = {"kerb": jump | {"states": {"vx": f"1.05*vx + {kick}"}}}
        if not has_logs or maybe(0.5):
            problem["jumps"] = {"kerb": jump}
    names_regions = "jumps" in problem or "region" in problem.get("constraints", {}).get("grip", {})
    if "regions" in problem and has_logs and not names_regions and maybe(0.6):
        for name, where in problem["regions"].items():
            plant["regions"][name] = plant["regions"].get(name, {}) | {"where": where}
        problem["regions"] = "auto"
    return Mixed(problem | {"plant": plant}, options, has_logs)


def logs_of(problem):
    """The plant under its own controller, with no filter."""
    problem = cbfgen.load_problem(problem | {"plant": problem["plant"] | {"duration": 20}})
    run = Trajectory(
        problem, list(drive(Simulator(problem), lambda t, x, u_ref: (np.clip(u_ref, *problem.limits), 1)))
    )
    names = [variable.name for variable in (*problem.measured, *on_the_bench(problem), *problem.inputs)]
    values = np.hstack([run["measured"], run["bench"], run["u"]])
    return {"time": run["time"]} | dict(zip(names, values.T, strict=True))


def check(seed, folder):
    """It builds with no traceback, its C compiles and verifies, and a clean trial is followed by a safe run."""
    mixed = mixed_problem(seed)
    result = cbfgen.build(
        mixed.problem, [logs_of(mixed.problem)] if mixed.has_logs else [], folder, **mixed.options
    )
    assert result["passed"], result["verification"]["failures"]
    trial = result["trial"]
    assert trial["runs"] > 0
    if trial["unsafe"]:
        assert "was unsafe" in result["warnings"][0]
    else:
        run = cbfgen.simulate(folder)
        assert run["complete"]
        assert run["min_h"] >= -GRAZE, run
    return trial
