"""JSBSim's Cessna 172, pulled up and pushed over. Its load factor is no state: the elevator moves it at once."""

from pathlib import Path

import jsbsim
import numpy as np

DT, _SUBSTEPS = 0.025, 3
NOISE = np.array([0.002, 0.02, 0.1])
"""Of the pitch rate in rad/s, the load factor in g, and the airspeed in m/s."""
_FEET = 0.3048

# A textbook short-period model. The angle of attack is not measured.
PROBLEM = {
    "name": "cessna",
    "dt": DT,
    "states": {"alpha": [-0.2, 0.3], "q": [-1, 1]},
    "signals": {"V": [30, 80]},
    "inputs": {"stick": [-1, 1]},
    "definitions": {"lift": "(V/55)**2 * (0.9 + 16*alpha)"},
    "dynamics": {"alpha": "q - 9.81*(lift - 1)/V", "q": "(V/55)**2 * (10*stick - 30*alpha) - 4.5*V/55*q"},
    "outputs": {"nz": "lift - 0.3*(V/55)**2*stick"},
    "barriers": {"pull": {"h": "2.2 - nz"}, "push": {"h": "nz"}},
    "sensors": {"q": {}, "nz": {}},
    "online": {},
}


def flown(controller, seconds, seed):
    """`controller(k, readings, pitch)` gives the stick. Returns the truth, the readings and the stick."""
    jsbsim.FGJSBBase().debug_lvl = 0
    random, plane, rows = np.random.default_rng(seed), jsbsim.FGFDMExec(str(Path(jsbsim.__file__).parent)), []
    plane.load_model("c172p")
    plane.set_dt(DT / _SUBSTEPS)
    plane["ic/h-sl-ft"], plane["ic/vc-kts"], plane["ic/gamma-deg"] = 5000, random.uniform(95, 105), 0
    plane.run_ic()
    plane["propulsion/set-running"], plane["fcs/mixture-cmd-norm"] = -1, 0.87
    plane["simulation/do_simple_trim"] = 1
    for k in range(round(seconds / DT)):
        truth = np.array(
            [plane["velocities/q-rad_sec"], plane["accelerations/Nz"], _FEET * plane["velocities/vt-fps"]]
        )
        readings = truth + NOISE * random.standard_normal(3)
        stick = float(np.clip(controller(k, readings, plane["attitude/theta-rad"]), -1, 1))
        rows.append([*truth, *readings, stick])
        plane["fcs/elevator-cmd-norm"] = -stick
        for _ in range(_SUBSTEPS):
            plane["fcs/aileron-cmd-norm"] = np.clip(
                -2 * plane["attitude/phi-rad"] - 0.3 * plane["velocities/p-rad_sec"], -1, 1
            )
            plane.run()
    return np.split(np.array(rows), [3, 6], axis=1)


def pilot(seed, force):
    """Pulls and pushes at random, and turns back before the pitch gets large."""
    random = np.random.default_rng([*np.atleast_1d(seed), 1])
    sticks = force * np.repeat(random.uniform(-1, 1, 500), random.integers(10, 60, 500))
    return lambda k, readings, pitch: np.clip(
        sticks[k] - 4 * force * (pitch - np.clip(pitch, -0.2, 0.15)), -force, force
    )
