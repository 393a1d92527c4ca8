"""The online step's settings, as a model holds them and `build` returns them. design/ chooses the values."""

from typing import TypedDict


class StateSettings(TypedDict):
    noise: float
    """The sensor's standard deviation; 0 without logs."""
    roughness: float
    """The standard deviation of the estimate's quick changes in the logs, the sensor's share included."""
    bandwidth: float
    """Of the observer, in rad/s."""
    effect: float
    """The most that the inputs do to the state's derivative; for a state that none drives, the derivative's size."""
    periods: int
    lag: float
    """The state is predicted over this many periods of dead time, and then this many seconds of lag."""
    weight: float
    """On the state's departure from the model, in the tightening."""


class BarrierSettings(TypedDict):
    margin: float
    """In h, on top of the stated one."""
    covered_change: float
    """The sudden change that the margin covers, as a share of the most that the inputs do."""
    reserve: float
    """What the margin takes from the cone's mean."""
    curvature_weight: float
    """On the barrier's second-order term along the motion; 0 for a flat barrier."""


class OnlineSettings(TypedDict):
    states: dict[str, StateSettings]
    barriers: dict[str, BarrierSettings]
    input_periods: dict[str, int]
    input_lags: dict[str, float]
    """The dead time and lag over which the states that each input drives are predicted."""
    stand_ins: dict[str, float]
    """For each input, the factor on its last command less the mean of recent ones, which is allowed for as a push."""
    signal_leads: dict[str, float]
    """The seconds by which each signal that has a rate is moved on."""
    strides: int
    """The steps of integration over the dead time."""
