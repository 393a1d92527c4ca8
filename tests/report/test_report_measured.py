"""Measured runs left out of training. The labels here owe nothing to cbfgen's readers or label code."""

import numpy as np
import pandas as pd
import pytest

import cbfgen
from cbfgen.logs.reading import read_runs
from cbfgen.reporting.accuracy import accuracy
from cbfgen.reporting.new_logs import judge
from support import compiled


class Pendulum:
    window, rate = 0.2, 10

    def read(self, path):
        log = pd.read_csv(path)
        log = log[log["time"] - log["time"][0] <= 4]
        return log["time"].to_numpy(), log[["position", "velocity"]].to_numpy(), log["torque"].to_numpy()

    def h(self, x):
        return 36 - x[..., 1] ** 2

    def nominal(self, x, u):
        return -2 * x[..., 1] * (u - 2.98 * np.sin(x[..., 0])) / 0.137

    def region(self, x):
        return x[:, 1] >= 0


class Car:
    window, rate = 0.4, 2

    def read(self, path):
        log = pd.read_csv(path)
        u = np.maximum(log["throttle"] * log["safety_value"] - 0.164, 0)
        return log["elapsed time sensors"].to_numpy(), log[["vel encoder"]].to_numpy(), u.to_numpy()

    def h(self, x):
        return 2 - x[..., 0]

    def nominal(self, x, u):
        return -(20 * u - x[..., 0]) / 1.58

    def region(self, x):
        return x[:, 0] < 0.05


def labels(machine, path):
    """The state, the input and the nominal error in dh/dt, over each window that keeps to one region."""
    time, x, u = machine.read(path)
    size = round(machine.window / np.median(np.diff(time)))
    for first in range(0, len(time) - size, size // 2):
        t, states, inputs = (
            time[first : first + size + 1],
            x[first : first + size + 1],
            u[first : first + size],
        )
        if len(set(machine.region(states))) == 1:
            taper = np.hanning(2 * size + 1)[1::2]
            weights, middle = taper * np.diff(t), (states[1:] + states[:-1]) / 2
            error = taper @ np.diff(machine.h(states)) - weights @ machine.nominal(middle, inputs)
            yield weights @ middle / weights.sum(), weights @ inputs / weights.sum(), error / weights.sum()


@pytest.mark.parametrize(("name", "machine"), [("pendulum", Pendulum()), ("model_car", Car())])
def test_learning_halves_the_error_and_the_band_covers_nine_labels_in_ten(measured, name, machine):
    model, logs = measured[name]
    exact, rows = compiled(model, posterior="exact"), []
    for x, u, before in (label for path in logs for label in labels(machine, path)):
        cone, y = exact.cones(x)["speed"], np.array([1, u])
        learned = cone.mean @ y - machine.rate * machine.h(x) - machine.nominal(x, u)
        rows.append((before, before - learned, np.sqrt(y @ cone.spread @ y)))
    before, after, band = np.array(rows).T
    share, coverage = np.linalg.norm(after) / np.linalg.norm(before), np.mean(np.abs(after) <= band)
    print(f"{name}: {len(rows)} labels, error {share:.3f} of the nominal, coverage {coverage:.3f}")
    assert len(rows) >= 50
    assert share <= 0.5
    assert coverage >= 0.9


def drifts(model, logs):
    judgement = judge(model, read_runs(model.problem, logs))
    assert judgement.could_show_drift
    return judgement.drifts


def test_the_pendulum_has_not_drifted(measured):
    model, paths = measured["pendulum"]
    calm = [pd.read_csv(path).query("time <= 4") for path in paths]
    assert not drifts(model, calm)
    assert not any(drifts(model, [log]) for log in calm)


def test_a_pendulum_with_more_inertia_has_drifted(measured):
    """With 1.3 times the inertia, the same torques give the same path, slower by the root of that."""
    model, paths = measured["pendulum"]
    logs = [pd.read_csv(path).query("time <= 4") for path in paths]
    assert drifts(
        model, [log.assign(time=log.time * 1.3**0.5, velocity=log.velocity / 1.3**0.5) for log in logs]
    )


def test_the_car_has_not_drifted_unless_it_is_made_heavier(measured):
    """With 1.3 times the mass, the same throttle gives the same speeds, 1.3 times as late."""
    model, paths = measured["model_car"]
    assert not drifts(model, paths)
    assert not any(drifts(model, [path]) for path in paths)
    clock = "elapsed time sensors"
    assert drifts(model, [log.assign(**{clock: 1.3 * log[clock]}) for log in map(pd.read_csv, paths)])


def test_a_flight_that_was_left_out_is_covered_by_a_model_of_whole_files(data_dir):
    lean = {"ax": "pitch", "ay": "roll"}
    columns = {name: f"-9.81*tan(deg2rad(pid_controller_{angle}))" for name, angle in lean.items()}
    columns["thrust"] = f"({' + '.join(f'motor_motor_m{k}' for k in range(1, 5))}) / 4 / 65535"
    places, speeds = ["px", "py", "pz"], ["vx", "vy", "vz"]
    problem = {
        "name": "crazyflie",
        "dt": 0.01,
        "states": {name: [-2.5, 2.5] for name in places + speeds},
        "inputs": {"ax": [-5, 5], "ay": [-5, 5], "thrust": [0, 1]},
        "dynamics": dict(zip(places + speeds, [*speeds, "ax", "ay", "9.81*(thrust/0.8 - 1)"], strict=True)),
        "barriers": {"fence": {"h": "2 - px", "rate": 2}},
        "online": {},
        "log": {"columns": columns},
    }
    *flights, held_out = sorted((data_dir / "crazyflie").glob("*.csv"))
    model = cbfgen.fit(problem, flights)
    assert sum('keep = "pz > 0.1' in text for text in model.warnings) == 1
    assert all(0.03 < sum(one.values()) < 0.15 for one in model.summary["actuators"].values())
    judgement = judge(model, read_runs(model.problem, [held_out]))
    assert judgement.could_show_drift and not judgement.drifts
    assert min(accuracy(judgement.errors, channel)["coverage"] for channel in range(3)) >= 0.9
