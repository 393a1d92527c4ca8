"""PyBaMM's lithium-ion cell: the SPMe with the parameters of Chen and others, 2020, and lumped heat."""

import os

import numpy as np

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

pybamm.set_logging_level("ERROR")

DT, CAPACITY, AMBIENT = 2.0, 5.0, 25.0
NOISE = np.array([2e-4, 0.02, 1e-3])
"""Of the charge, the temperature and the voltage."""


class Cell:
    """Good for one run. A charging current is positive."""

    def __init__(self, charge):
        values = pybamm.ParameterValues("Chen2020")
        values["Current function [A]"] = "[input]"
        values["Total heat transfer coefficient [W.m-2.K-1]"] = 20
        values.set_initial_state(charge)
        values["Upper voltage cut-off [V]"] = 5.0
        self._start = charge
        self._simulation = pybamm.Simulation(
            pybamm.lithium_ion.SPMe({"thermal": "lumped"}), parameter_values=values
        )

    def step(self, current, seconds=DT):
        """Returns the charge, the temperature and the voltage at the end."""
        found = self._simulation.step(seconds, inputs={"Current function [A]": -current}, save=False)
        given, heat, volts = (
            found[name].entries[-1]
            for name in ("Discharge capacity [A.h]", "Volume-averaged cell temperature [C]", "Voltage [V]")
        )
        return np.array([self._start - given / CAPACITY, heat, volts])


def charged(controller, start, minutes, seed):
    """`controller(k, readings)` gives the current. Returns the truth, the readings and the current of each period."""
    cell, random, rows = Cell(start), np.random.default_rng(seed), []
    truth = cell.step(0.0, 1e-3)
    for k in range(round(60 * minutes / DT)):
        readings = truth + NOISE * random.standard_normal(3)
        rows.append([*truth, *readings, current := controller(k, readings)])
        truth = cell.step(current)
    return np.split(np.array(rows), [3, 6], axis=1)
