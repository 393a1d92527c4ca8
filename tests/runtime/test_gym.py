"""The Gymnasium wrappers, and copies of a filter."""

import copy
import pickle
import runpy

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import cbfgen
from cbfgen_runtime import BundleError
from cbfgen_runtime.gym import SafeActions, SafeVectorActions
from online.machines import DT, SLIDER, slider
from support import EXAMPLES


class Slider(gymnasium.Env):
    """dx = 0.8 u. An episode lasts 30 steps or more."""

    def __init__(self, steps=30, most=5.0, dt=DT):
        self.action_space = gymnasium.spaces.Box(-most, most, (1,))
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.steps, self.dt = steps, dt

    def reset(self, *, seed=None, options=None):
        self.x, self.count = np.array([1.0]), 0
        return self.x, {}

    def step(self, action):
        self.x, self.count = self.x + 0.8 * DT * action, self.count + 1
        return self.x, 0.0, False, self.count == self.steps, {"own": 1}


def episode(env, action=-5):
    env.reset()
    return [env.step([action]) for _ in range(env.unwrapped.steps)]


def test_unsafe_actions_are_changed_and_reported_and_safe_ones_are_not():
    env = SafeActions(Slider(), slider()[1])
    pushing, leaving = episode(env), episode(env, 1)
    assert 0 < min(x[0] for x, *_ in pushing) < 0.5
    *_, info = pushing[-1]
    assert info["own"] == 1
    assert info["safety"] | {"action": 0} == {
        "intervened": True,
        "action": 0,
        "status": 2,
        "barrier": "floor",
    }
    assert pushing[-1][0] - pushing[-2][0] == pytest.approx(0.8 * DT * info["safety"]["action"])
    assert not any(info["safety"]["intervened"] for *_, info in leaving)


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_each_of_a_vector_moves_as_it_does_alone_in_every_episode(mode):
    lengths, paths = (30, 41), ([], [])
    envs = SyncVectorEnv([lambda steps=steps: Slider(steps) for steps in lengths], autoreset_mode=mode)
    envs = SafeVectorActions(envs, slider()[1])
    envs.reset()
    for _ in range(100):
        *_, ended, infos = envs.step(np.full((2, 1), -5))
        for index in np.flatnonzero(infos["_safety"]):
            paths[index].append(infos["safety"]["action"][index, 0])
        if mode == AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    for steps, path in zip(lengths, paths, strict=True):
        alone = [info["safety"]["action"][0] for *_, info in episode(SafeActions(Slider(steps), slider()[1]))]
        assert path[: 2 * steps] == 2 * alone


def test_logs_of_copies_stay_apart_and_teach_the_gain(tmp_path):
    first, random = SafeActions(Slider(), slider()[1], log=tmp_path), np.random.default_rng(0)
    episode(first)
    for env in (first, copy.deepcopy(first)):
        for _ in range(5):
            env.reset()
            for action in np.repeat(random.uniform(-3, 3, 6), 5):
                env.step([action])
        env.close()
    model = cbfgen.fit(SLIDER, sorted(tmp_path.iterdir()))
    assert [run["samples"] for run in model.summary["runs"]] == [30] * 11
    assert model.summary["regions"]["all"]["channels"]["x"]["gains"]["u"]["factor"] == pytest.approx(
        0.8, abs=0.01
    )
    assert model.warnings == []


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Slider(most=2), "from -5 to 5, but the environment takes only -2 to 2"),
        (Slider(dt=0.1), "Build it with dt = 0.1"),
        (gymnasium.make("CartPole-v1"), "needs a Box of 1 real action"),
    ],
)
def test_environment_that_does_not_fit_is_refused_with_the_cure(env, message):
    with pytest.raises(BundleError, match=message):
        SafeActions(env, slider()[1])


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_copy_of_a_filter_goes_on_from_the_same_past_and_then_by_itself(copied):
    plain = slider(delay=0.1)[1]
    assert copied(plain).step([0.3], [-5]).u == plain.step([0.3], [-5]).u
    run = plain.online()
    for x in np.linspace(1, 0.5, 20):
        run.step([x], [-5])
    twin, past = copied(run), run.history
    answer = twin.step([0.48], [-5]).u
    assert run.history == past
    assert answer == run.step([0.48], [-5]).u != plain.online().step([0.48], [-5]).u


def test_random_policy_on_the_pendulum_is_never_too_fast_once_it_has_learned(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "pendulum" / "random_policy.py"))
    results, limit = example["main"](tmp_path), example["TOP_SPEED"]
    assert (results["no filter"][0] > limit).mean() > 0.5
    tops, changed = results["learned"]
    assert 0.8 * limit < tops.max() < limit
    assert changed < 0.5
