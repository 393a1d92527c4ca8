"""A safety filter between a policy and a Gymnasium environment. Needs the extra `gym`."""

import math
import os
from collections.abc import Callable
from typing import Any, SupportsFloat, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbfgen_runtime.episodes import Episodes
from cbfgen_runtime.errors import BundleError
from cbfgen_runtime.filter import Filter
from cbfgen_runtime.loop import RATE_TOLERANCE
from cbfgen_runtime.manifest import Manifest

try:
    import gymnasium
    from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
    from gymnasium.vector.utils import iterate
except ImportError as error:
    raise ImportError(
        "cbfgen_runtime.gym needs Gymnasium 1.1 or newer: pip install 'gymnasium>=1.1'"
    ) from error

__all__ = ["SafeActions", "SafeVectorActions", "Safety"]

Info = dict[str, Any]
# The spaces' limits are float32, and the filter leaves an input alone to about that accuracy.
_ROUNDING = 1e-6


class Safety(TypedDict):
    """`info["safety"]`, after each step."""

    intervened: bool
    action: NDArray[Any]
    """The one that was applied."""
    status: int
    """A `Status`. A positive one means that the action was checked against every barrier."""
    barrier: str | None
    """The one that decided the step."""


class SafeActions(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Filters each action before the environment gets it. A bundle with [online] runs that step, anew in each episode.

    Args:
        env: its actions are the filter's inputs, in their units, and one step of it lasts the problem's dt.
        safety_filter: what `load` returned. It is copied, so one serves many environments.
        state: turns an observation into the states, or with [sensors] those, and then the signals. By default the
            observation is that already.
        log: a folder, in which each episode gets a new CSV file.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        safety_filter: Filter,
        *,
        state: Callable[[Any], ArrayLike] = np.asarray,
        log: str | os.PathLike[str] | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, safety_filter=safety_filter, state=state, log=log
        )
        gymnasium.Wrapper.__init__(self, env)
        self._space = _checked(env.action_space, getattr(env.unwrapped, "dt", None), safety_filter.manifest)
        self._state, self._episodes = state, Episodes(safety_filter, log)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._episodes.begin(self._state(observation))
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        safety = _filtered(self._episodes, action, self._space)
        observation, reward, terminated, truncated, info = self.env.step(safety["action"].copy())
        self._episodes.observe(self._state(observation))
        return observation, reward, terminated, truncated, info | {"safety": safety}

    def close(self) -> None:
        self._episodes.end()
        super().close()


class SafeVectorActions(VectorWrapper[Any, Any, Any]):
    """`SafeActions` for each of a vector environment's own, each with its own memory.

    Args:
        env: in any mode of resetting.
        safety_filter: what `load` returned.
        state: turns the observation of one environment into its state.
        log: a folder.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        safety_filter: Filter,
        *,
        state: Callable[[Any], ArrayLike] = np.asarray,
        log: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(env)
        first = getattr(env.unwrapped, "envs", [env])[0].unwrapped
        self._space = _checked(env.single_action_space, getattr(first, "dt", None), safety_filter.manifest)
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._state, self._all = state, [Episodes(safety_filter, log) for _ in range(env.num_envs)]
        self._is_resetting = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        # Gymnasium takes the mask out of the options.
        is_reset = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        observations, infos = self.env.reset(seed=seed, options=options)
        self._observe(observations, is_reset)
        self._is_resetting &= ~is_reset
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        applied = np.array(actions, dtype=self._space.dtype).reshape(self.num_envs, *self._space.shape)
        # In the step after an episode's end the environment only resets, and ignores its action.
        acting = np.flatnonzero(~self._is_resetting).tolist()
        found = {index: _filtered(self._all[index], applied[index], self._space) for index in acting}
        for index, safety in found.items():
            applied[index] = safety["action"]
        observations, rewards, terminated, truncated, infos = self.env.step(applied)
        has_ended = np.logical_or(terminated, truncated)
        self._observe(
            observations, has_ended if self._mode == AutoresetMode.SAME_STEP else self._is_resetting
        )
        self._is_resetting = has_ended & (self._mode == AutoresetMode.NEXT_STEP)
        for index, safety in found.items():
            infos = self._add_info(infos, {"safety": dict(safety)}, index)
        return observations, rewards, terminated, truncated, infos

    def close(self, **kwargs: Any) -> None:
        for episodes in self._all:
            episodes.end()
        super().close(**kwargs)

    def _observe(self, observations: Any, begins: NDArray[np.bool_]) -> None:
        each = iterate(self.env.observation_space, observations)
        for episodes, observation, is_new in zip(self._all, each, begins, strict=True):
            (episodes.begin if is_new else episodes.observe)(self._state(observation))


def _filtered(episodes: Episodes, action: ArrayLike, space: gymnasium.spaces.Box) -> Safety:
    result = episodes.filtered(action)
    applied = result.u.reshape(space.shape).astype(space.dtype)
    wanted = np.reshape(action, space.shape)
    is_same = np.allclose(applied, wanted, rtol=0, atol=_ROUNDING * np.abs(applied).max())
    return Safety(intervened=not is_same, action=applied, status=int(result.status), barrier=result.barrier)


def _checked(space: gymnasium.Space[Any], period: object, manifest: Manifest) -> gymnasium.spaces.Box:
    """The action space. An environment that clipped the filter's answer would apply one that was never checked."""
    names, subject = manifest["inputs"], f"the filter '{manifest['name']}'"
    is_real = isinstance(space, gymnasium.spaces.Box) and np.issubdtype(space.dtype, np.floating)
    if not (isinstance(space, gymnasium.spaces.Box) and is_real and space.low.size == len(names)):
        raise BundleError(
            f"{subject} needs a Box of {len(names)} real action(s), for {', '.join(names)}, but the environment has "
            f"{space}. Wrap it so that its actions are those inputs."
        )
    for name, low, high in zip(names, space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True):
        own = [
            default if end is None else end
            for end, default in zip(manifest["limits"][name], (-math.inf, math.inf), strict=True)
        ]
        if own[0] < low - _ROUNDING * abs(low) or own[1] > high + _ROUNDING * abs(high):
            raise BundleError(
                f"{subject} may give '{name}' from {own[0]:g} to {own[1]:g}, but the environment takes only {low:g} to "
                f"{high:g}. State those limits under [inputs], and build it again."
            )
    if isinstance(period, float) and not math.isclose(period, manifest["dt"], rel_tol=RATE_TOLERANCE):
        raise BundleError(
            f"{subject} has dt = {manifest['dt']:g} s, but a step of the environment lasts {period:g} s. Build it with "
            f"dt = {period:g}."
        )
    return space
