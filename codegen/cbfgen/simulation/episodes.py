"""The paper's episodes: drive, add the run to the data, refit, until a whole run is safe."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, final

import numpy as np

from cbfgen.arrays import Array
from cbfgen.building.build import BuildResult, check_ready, deliver
from cbfgen.emit.bundle import bundle_files, compile_files, manifest_in
from cbfgen.emit.options import Options
from cbfgen.errors import CbfgenError
from cbfgen.fitting.fit import fit_runs
from cbfgen.learning.model import Model
from cbfgen.learning.model_file import save_model
from cbfgen.logs.run import Run
from cbfgen.problem.load import ProblemSource, load_problem
from cbfgen.progress import progress
from cbfgen.simulation.closed_loop import (
    Sample,
    Trajectory,
    compiled,
    drive,
    steps_of,
)
from cbfgen.simulation.outcome import FALLBACK_STATUSES, Outcome
from cbfgen.simulation.plant import Dynamics, Simulator
from cbfgen.simulation.run_cause import cause_of_run
from cbfgen.trying.explain import explained
from cbfgen.trying.fleet import Subject
from cbfgen.trying.run_log import check_log_path
from cbfgen_runtime import Filter, OnlineFilter, Status
from cbfgen_runtime.filter import for_new_run
from cbfgen_runtime.manifest import c_files

MAX_EPISODES = 10

# A step with one of these has no safe input. OUTSIDE has one, and the true h decides whether the run is unsafe.
_STUCK = (Status.INFEASIBLE, *FALLBACK_STATUSES)
# An episode has got further than the earlier ones if it gets stuck this share of the duration after them.
_FURTHER_SHARE = 0.1
# One that has not explores for this share of the duration, and for at least this many steps.
_EXPLORING_SHARE, _LEAST_EXPLORING_STEPS = 0.25, 100
# The dither's amplitude, as a share of each input's typical size, and the fewest steps for which it is held.
_DITHER, _DITHER_STEPS = 0.5, 10
# Between the episodes' seeds, so that the next few values of --seed share no noise with this one.
_SEEDS_APART = 1000


@dataclass(frozen=True)
class Episode:
    model: Model
    """That drove it: nominal in the first, and then trained on all earlier episodes."""
    files: dict[str, bytes]
    trajectory: Trajectory
    stuck_at: int | None
    """The first step without a safe input."""

    @property
    def is_success(self) -> bool:
        return bool(self.model.regions) and self.stuck_at is None and self.trajectory.outcome()["safe"]


class EpisodeResult(Outcome):
    controller: str
    """Either "nominal" or "learned"."""
    log: str


class _Episodes(TypedDict):
    """The first three are of the last episode."""

    min_h: float
    first_violation: float | None
    infeasible_steps: int
    episodes: list[EpisodeResult]
    safe: bool
    """Whether the last episode was a learned one, and complete, safe and always feasible."""
    verdict: str


@final
class LearnSuccess(BuildResult, _Episodes):
    """The last episode was safe, and its filter was built."""


@final
class LearnFailure(_Episodes):
    """The limit on episodes was reached, and no bundle was written."""

    passed: bool
    bundle: None
    warnings: list[str]


def learn(
    problem: ProblemSource,
    directory: str | os.PathLike[str],
    *,
    plant: Dynamics | None = None,
    seed: int = 0,
    max_episodes: int = MAX_EPISODES,
    solver: str = "direct",
    posterior: str = "compact",
    real: str = "float64",
    flash_budget: int | None = None,
    max_iterations: int | None = None,
) -> LearnSuccess | LearnFailure:
    """Drive [plant], refit on all runs so far, and repeat until a learned filter is safe for a whole run.

    Args:
        problem: a problem file's path, a dict of the same shape, or a `Problem`.
        directory: the bundle's folder. Every episode's log is kept under episodes/ in it.
        plant: `plant(t, x, u)` gives the states' derivatives, in place of those in [plant].
        seed: of the sensor noise and the dither.
        max_episodes: the most episodes, counting the nominal run.
        solver: "direct" or "cvxpygen".
        posterior: "compact" or "exact".
        real: "float64" or "float32".
        flash_budget: the most bytes that the posterior's tables may take.
        max_iterations: ends any step after so many of the solver's iterations, with the best input so far.

    Returns:
        Each episode's outcome and a `verdict`. If the last was `safe`, also all that `build` returns.
    """
    options, folder = Options(solver, posterior, real, flash_budget, max_iterations), Path(directory)
    simulator = Simulator(load_problem(problem), plant)
    check_ready(folder)
    earlier = sorted((folder / "episodes").glob("episode_*.csv"))
    for path in earlier:
        check_log_path(path)
    reports: list[EpisodeResult] = []

    def keep(episode: Episode) -> None:
        while earlier:
            earlier.pop().unlink()
        path = folder / "episodes" / f"episode_{len(reports) + 1:02}.csv"
        episode.trajectory.write(path)
        controller = "learned" if episode.model.regions else "nominal"
        reports.append({"controller": controller, "log": str(path), **episode.trajectory.outcome()})

    *others, last = run_episodes(simulator, options, seed=seed, most=max_episodes, keep=keep)
    ending: _Episodes = {
        "min_h": reports[-1]["min_h"],
        "first_violation": reports[-1]["first_violation"],
        "infeasible_steps": reports[-1]["infeasible_steps"],
        "episodes": reports,
        "safe": last.is_success,
        "verdict": _verdict(simulator, last, len(reports), seed + _SEEDS_APART * len(others)),
    }
    if last.is_success:
        success: LearnSuccess = {**deliver(last.model, last.files, folder, _runs(others)), **ending}
        return success
    save_model(last.model, folder / "episodes" / "last_model.npz")
    failure: LearnFailure = {"passed": False, "bundle": None, **ending, "warnings": last.model.warnings}
    return failure


def run_episodes(
    simulator: Simulator,
    options: Options,
    *,
    seed: int,
    most: int = MAX_EPISODES,
    keep: Callable[[Episode], None] | None = None,
) -> list[Episode]:
    if most < 1:
        raise CbfgenError("--max-episodes: at least one is needed.")
    problem, steps = simulator.problem, steps_of(simulator.problem)
    episodes: list[Episode] = []
    nominal = None
    while len(episodes) < most and not (episodes and episodes[-1].is_success):
        model = fit_runs(problem, _runs(episodes))
        files = bundle_files(model, options)
        safety_filter = compile_files(files)
        nominal = nominal or safety_filter
        explorer = _Explorer(model, safety_filter, nominal, np.random.default_rng([seed, len(episodes), 1]))
        controller = explorer if episodes else compiled(nominal)
        run = drive(simulator, controller, seed=seed + _SEEDS_APART * len(episodes))
        samples, stuck_at = _until_it_ends(run, episodes, steps)
        if len(samples) < 2:
            raise CbfgenError(
                f"{problem.source}: plant.start: the run is unsafe or undefined at once. "
                "Start where every h is positive."
            )
        episodes.append(Episode(model, files, Trajectory(problem, samples), stuck_at))
        outcome = episodes[-1].trajectory.outcome()
        progress(
            f"episode {len(episodes)} ran for {outcome['duration']:.4g} s; minimum h {outcome['min_h']:.4g}"
        )
        if keep:
            keep(episodes[-1])
    return episodes


def _runs(episodes: Sequence[Episode]) -> list[Run]:
    return [episode.trajectory.as_run(f"episode {k}") for k, episode in enumerate(episodes, 1)]


def _until_it_ends(
    run: Iterator[Sample], earlier: Sequence[Episode], steps: int
) -> tuple[list[Sample], int | None]:
    """An episode's samples, and its first step without a safe input.

    Every episode ends where it is unsafe. A learned one also ends where it gets stuck, if that is further on than
    any earlier one got. Otherwise ending there would add no new data, so it first explores for a while.
    """
    explored = max((episode.stuck_at or 0 for episode in earlier), default=0) + int(_FURTHER_SHARE * steps)
    patience = max(_LEAST_EXPLORING_STEPS, int(_EXPLORING_SHARE * steps))
    samples, stuck_at = [], None
    for step, sample in enumerate(run):
        samples.append(sample)
        if stuck_at is None and sample.status in _STUCK and not sample.is_in_doubt:
            stuck_at = step
        is_done = stuck_at is not None and (stuck_at > explored or step >= stuck_at + patience)
        if sample.is_unsafe or (is_done and earlier):
            break
    return samples, stuck_at


class _Explorer:
    """The learned filter. Where it has no safe input, the nominal filter with dither gathers the data it lacks."""

    def __init__(self, model: Model, learned: Filter, nominal: Filter, random: np.random.Generator) -> None:
        self.model, self.learned, self.nominal, self.random = model, for_new_run(learned), nominal, random
        self.applied: Array | None = None
        self.dither, self.steps = np.zeros(len(model.problem.inputs)), 0
        self.hold = max(_DITHER_STEPS, round(2 * model.summary.get("window", 0) / model.problem.dt))

    def __call__(self, _: float, x: Array, u_ref: Array) -> tuple[Array, int]:
        learned = self.learned
        result = (
            learned.step(x, u_ref, self.applied)
            if isinstance(learned, OnlineFilter)
            else learned.step(x, u_ref)
        )
        if (estimate := getattr(result, "estimate", None)) is not None:
            x = np.append(estimate, x[len(self.model.problem.sensors) :])
        self.applied = self._explore(x, u_ref) if result.status == Status.INFEASIBLE else result.u
        return self.applied, result.status

    def _explore(self, x: Array, u_ref: Array) -> Array:
        if self.steps % self.hold == 0:
            self.dither = _DITHER * self.model.input_sizes[1:] * self.random.uniform(-1, 1, len(self.dither))
        self.steps += 1
        return np.clip(self.nominal.step(x, u_ref).u + self.dither, *self.model.problem.limits)


def _verdict(simulator: Simulator, last: Episode, count: int, seed: int) -> str:
    if last.is_success:
        return f"episode {count} was complete and safe"
    subject = Subject(last.model, manifest_in(last.files), c_files(last.files))
    found = cause_of_run(subject, simulator, last.trajectory, seed)
    advice = f"In the last, at barrier {explained(found)['message']}" if found else "Allow more episodes."
    return (
        f"no learned run was complete and safe within {count} episode(s), so no bundle was written. {advice}"
    )
