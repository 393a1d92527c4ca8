"""Tells whether a surviving mutant changes an answer, by many seeded episodes with it and without it."""

import mmap
import time
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from mutation.hunt import passes_in_child
from mutation.probes import Probes
from mutation.sites import Mutant
from steps.episodes import Episode, episodes_of
from steps.expected import apart, expected
from steps.machines import MACHINES, SINGLES
from steps.rig import rig_of

_ALL = MACHINES | SINGLES
_WITNESSES, _ROLLOUT_WORK = 6, 3


class Change(IntEnum):
    NONE = 0
    ITERATIONS = 1
    """Only their count: the same answer was found another way."""
    BARRIER = 2
    """Only the one that is named, which may be one of several that tie."""
    ANSWER = 3


@dataclass
class Played:
    machine: str
    step: str
    seed: int
    episode: Episode
    answers: dict[str, Any]
    seconds: float

    def __str__(self) -> str:
        return f"{self.machine} {self.step} {self.seed}"

    @cached_property
    def work(self) -> int:
        """In steps without a rollout."""
        return len(self.episode.x) * (_ROLLOUT_WORK if _ALL[self.machine].backup else 1)

    @cached_property
    def named(self) -> dict[str, Any]:
        """The barriers that may be named."""
        return {"barrier": expected(_ALL[self.machine].model, [self.episode])["barrier"]}

    def change(self, wanted: dict[str, Any]) -> Change:
        machine = _ALL[self.machine]
        found = rig_of(machine).play(self.episode)
        if all(found[key].tobytes() == wanted[key].tobytes() for key in wanted):
            return Change.NONE
        fields = apart(machine.model, found, wanted)
        kinds = {"iterations": Change.ITERATIONS, "barrier": Change.BARRIER}
        return max((kinds.get(field, Change.ANSWER) for field in fields), default=Change.NONE)


class Differential:
    def __init__(self, probes: Probes, survivors: Collection[Mutant], episodes: int) -> None:
        """Plays so many `episodes` of each step of each machine, and notes where each survivor would go another way."""
        self._probes, self.calls = probes, 0
        self._reaching: dict[Mutant, dict[tuple[str, str], list[Played]]] = defaultdict(dict)
        watched = [(mutant, probes.numbers[mutant.site], 1 << mutant.rule) for mutant in survivors]
        for name, machine in _ALL.items():
            for step in ("plain", "online")[: 1 + bool(machine.model.online)]:
                for seed, episode in enumerate(episodes_of(machine.model, step, range(episodes))):
                    rig, start = rig_of(machine), time.process_time()
                    played = Played(name, step, seed, episode, rig.play(episode), time.process_time() - start)
                    self.calls += len(episode.x)
                    reach = probes.take()
                    for mutant, number, bit in watched:
                        if reach.get(number, 0) & bit:
                            self._reaching[mutant].setdefault((name, step), []).append(played)

    def _replays(self, mutant: Mutant, steps: int) -> list[Played]:
        """Episodes in which it would go another way. Each step of each machine gets a like share of the work."""
        turns = [
            (turn * one.work, one) for own in self._reaching[mutant].values() for turn, one in enumerate(own)
        ]
        ordered = [one for _, one in sorted(turns, key=lambda pair: pair[0])]
        return ordered[: np.searchsorted(np.cumsum([one.work for one in ordered]), steps) + 1]

    def judge(self, mutant: Mutant, steps: int) -> tuple[Change, list[Played]]:
        """Replays about so many `steps` that reach it. Also gives some: those it changes, if any."""
        replays = self._replays(mutant, steps)
        if not replays:
            return Change.NONE, []
        changes = np.frombuffer(mmap.mmap(-1, len(replays)), np.uint8)

        def replay() -> None:
            self._probes.switch_on(mutant)
            for index, one in enumerate(replays):
                # It stays so if the mutant crashes or hangs.
                changes[index] = Change.ANSWER
                changes[index] = one.change(one.answers)
                if changes[index] and (changes == Change.ANSWER).sum() == _WITNESSES:
                    break

        passes_in_child(replay, sum(one.seconds for one in replays) / 2)
        for index in np.flatnonzero(changes == Change.BARRIER):
            is_wrong = Change.ANSWER not in changes and self._names_wrong_barrier(mutant, replays[index])
            changes[index] = Change.ANSWER if is_wrong else Change.NONE
        witnesses = [replays[index] for index in np.flatnonzero(changes == Change.ANSWER)]
        return Change(changes.max()), witnesses or replays[:_WITNESSES]

    def _names_wrong_barrier(self, mutant: Mutant, played: Played) -> bool:
        named = played.named

        def check() -> None:
            self._probes.switch_on(mutant)
            assert played.change(named) == Change.NONE

        return not passes_in_child(check, played.seconds)
