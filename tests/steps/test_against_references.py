"""Every field of every answer of the C is that of the Python references."""

from functools import cache

import numpy as np
import pytest

from steps.episodes import Episode, episodes_of
from steps.expected import apart, expected
from steps.machines import MACHINES
from steps.rig import rig_of

# The seeds of episodes that reach the rare branches. For a mutant that survives them, fuzz/mutants.py names another.
SEEDS = {
    ("pendulum", "plain"): [1, 3, 5, 6],
    ("pendulum", "online"): [3, 4, 21, 30],
    ("rover", "plain"): [0, 2, 3, 4, 6, 15, 18, 29, 52, 68, 209],
    ("rover", "online"): [0, 2, 3],
    ("pen", "plain"): [3, 262],
    ("pen", "online"): [0, 2, 3, 4, 154],
    ("bowl", "plain"): [3],
    ("bowl", "online"): [0, 3, 9],
    ("cup", "plain"): [3],
    ("cup", "online"): [0, 3, 5],
    ("sledge", "plain"): [0, 3],
    ("sledge", "online"): [0, 3, 9],
    ("gantry", "plain"): [3, 4, 28, 220, 344],
    ("gantry", "online"): [0, 3, 4, 13, 33, 40, 80],
    ("lift", "plain"): [1, 3, 67, 168],
    ("lift", "online"): [3, 5, 6, 11, 25, 39, 45, 77, 147],
    ("puck", "plain"): [0, 2, 3, 15],
    ("puck", "online"): [0, 2, 3, 4, 48, 61],
    ("kicked", "plain"): [0, 2, 3, 46],
    ("kicked", "online"): [3, 17, 54, 64],
    ("ball", "plain"): [1, 3, 24, 33, 34, 92, 123],
    ("ball", "online"): [3, 6, 10, 20, 27, 393],
    ("tanks", "plain"): [3],
    ("tanks", "online"): [2, 3, 7, 9, 14, 42, 249, 378],
    ("mixer", "plain"): [3],
    ("mixer", "online"): [0, 1, 3, 8, 91, 95],
    ("skater", "plain"): [3, 19],
    ("skater", "online"): [0, 3],
    ("heater", "plain"): [0, 3, 27],
    ("heater", "online"): [0, 3, 5, 6, 15],
    ("wheel", "plain"): [1, 3, 4, 40],
    ("wheel", "online"): [0, 1, 2, 3, 7, 11, 23, 84, 120, 191],
}  # fmt: skip

WRITTEN = {
    # It coasts through a jump within its dead time, so the trigger's level is a straight line.
    ("ball", "online"): [
        Episode(np.array([[x, v]]), np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 3), dtype=bool))
        for x, v in [(-0.03, 1), (-0.06, 2), (0.21, 1.25)]
    ]
}


@cache
def calls_and_answers(name, step):
    episodes = episodes_of(MACHINES[name].model, step, SEEDS[name, step]) + WRITTEN.get((name, step), [])
    return episodes, expected(MACHINES[name].model, episodes)


@pytest.mark.parametrize(("name", "step"), SEEDS)
def test_the_c_answers_as_the_reference_does(name, step):
    episodes, wanted = calls_and_answers(name, step)
    played = [rig_of(MACHINES[name]).play(episode) for episode in episodes]
    found = {key: np.concatenate([one[key] for one in played]) for key in wanted}
    assert apart(MACHINES[name].model, found, wanted) == {}
