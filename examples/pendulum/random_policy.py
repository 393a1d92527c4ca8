"""A random policy on Gymnasium's pendulum, which must never turn faster than 5.5 rad/s.

    python examples/pendulum/random_policy.py [FOLDER]

A filter from a rough model guards the first episodes. Their log then teaches the one that guards the rest.
"""

import sys
import tempfile
from pathlib import Path

import gymnasium
import numpy as np

import cbfgen
from cbfgen_runtime import load
from cbfgen_runtime.gym import SafeActions

TOP_SPEED = 5.5
PROBLEM = {
    "name": "swing",
    "dt": 0.05,
    "periodic": ["angle"],
    "states": {"angle": ["-pi", "pi"], "speed": [-8, 8]},
    "inputs": {"torque": [-2, 2]},
    # The real numbers are 15 and 3.
    "dynamics": {"angle": "speed", "speed": "12*sin(angle) + 3.5*torque"},
    "barriers": {"fast": {"h": f"{TOP_SPEED} - abs(speed)"}},
    "online": {},
}


def state(observation):
    cosine, sine, speed = observation
    return [np.arctan2(sine, cosine), speed]


def run(env, episodes, seed):
    """Each action is held for half a second. Returns each episode's top speed, and the share of actions changed."""
    env.action_space.seed(seed)
    tops, changed = np.zeros(episodes), []
    for episode in range(episodes):
        env.reset(seed=seed + episode)
        for step in range(env.spec.max_episode_steps):
            if step % 10 == 0:
                action = env.action_space.sample()
            observation, *_, info = env.step(action)
            tops[episode] = max(tops[episode], abs(observation[2]))
            changed.append("safety" in info and info["safety"]["intervened"])
    env.close()
    return tops, np.mean(changed)


def guarded(folder, logs, **options):
    cbfgen.generate(cbfgen.fit(PROBLEM, logs), folder)
    return SafeActions(gymnasium.make("Pendulum-v1"), load(folder), state=state, **options)


def main(folder):
    results = {"no filter": run(gymnasium.make("Pendulum-v1"), 50, seed=100)}
    results["rough model"] = run(guarded(folder / "rough", [], log=folder / "logs"), 10, seed=0)
    results["learned"] = run(
        guarded(folder / "learned", sorted((folder / "logs").glob("*.csv"))), 50, seed=100
    )
    for title, (tops, changed) in results.items():
        print(
            f"{title}: {(tops > TOP_SPEED).sum()} of {len(tops)} episodes were too fast, the top speed was "
            f"{tops.max():.2f}, and {100 * changed:.0f} % of the actions were changed"
        )
    return results


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else temporary))
