"""What a LaserScan puts into the slots."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from cbfgen_runtime.ros.scan import Surroundings, is_scan

SLOTS, BLIND = 36, 0.5


def scan(ranges, first=-math.pi, last=None, **fields):
    step = math.tau / len(ranges) if last is None else (last - first) / (len(ranges) - 1)
    stated = {
        "angle_min": first,
        "angle_increment": step,
        "time_increment": 0.0,
        "range_min": 0.1,
        "range_max": 5.0,
    }
    return SimpleNamespace(ranges=list(map(float, ranges)), **stated | fields)


def points(one, pose=(0, 0, 0), *, into=None, time=0.0):
    into = into or Surroundings(SLOTS, BLIND)
    into.add_pose(time, *pose)
    into.add_scan(one, time)
    assert len(into.points) == SLOTS and np.isfinite(into.points).all()
    return into.points


def nearest(found, to=0):
    return found[abs(found - to).argmin()]


@pytest.mark.parametrize(("is_upside_down", "expected"), [(False, 1 + 3j), (True, 3 + 3j)])
def test_thin_post_survives_among_many_beams_and_is_placed_by_the_pose(is_upside_down, expected):
    ranges, surroundings = np.full(720, np.inf), Surroundings(SLOTS, BLIND)
    ranges[540], surroundings.is_upside_down = 1, is_upside_down
    found = points(scan(ranges), (2, 3, math.pi / 2), into=surroundings)
    assert nearest(found, 2 + 3j) == pytest.approx(expected)
    assert sorted(abs(found - 2 - 3j)) == pytest.approx([1] + [5] * (SLOTS - 1))


@pytest.mark.parametrize("heading", [0, 0.3, -2, 40])
@pytest.mark.parametrize(
    "one", [scan([2] * 12), scan([2] * 36), scan([2] * 99, math.pi, -math.pi), scan([2] * 50, 0)]
)
def test_full_circle_leaves_nothing_unseen(one, heading):
    assert abs(points(one, (0, 0, heading))) == pytest.approx(2)


@pytest.mark.parametrize(
    ("reading", "distance"),
    [(math.nan, BLIND), (0, BLIND), (0.05, BLIND), (-1, BLIND), (6, BLIND), (-math.inf, 0)],
)
def test_invalid_return_blocks_its_direction(reading, distance):
    ranges = np.full(360, 3.0)
    ranges[185] = reading
    found = points(scan(ranges))
    assert nearest(found) == pytest.approx(distance * np.exp(1j * math.radians(5)), abs=2e-3)
    assert (abs(found) < 2.9).sum() == 1


def test_robot_cannot_push_the_unseen_along_but_leaves_it_behind():
    front, surroundings = scan([np.inf] * 181, -math.pi / 2, math.pi / 2), Surroundings(SLOTS, BLIND)
    found = points(front, into=surroundings)
    assert abs(found[found.real < -0.1]) == pytest.approx(BLIND) and surroundings.unseen == SLOTS / 2
    for step in range(1, 31):
        found = points(front, (-0.01 * step, 0, 0), into=surroundings, time=0.1 * step)
    assert abs(found + 0.3).min() == pytest.approx(BLIND - 0.3, abs=0.01)
    for step in range(1, 61):
        found = points(front, (-0.3 + 0.05 * step, 0, 0), into=surroundings, time=3 + 0.1 * step)
    assert abs(found - 2.7).min() == pytest.approx(BLIND, abs=0.01)


def test_what_goes_out_of_sight_closes_in_down_to_the_blind_radius():
    surroundings = Surroundings(SLOTS, BLIND)
    points(scan([2] * 360), into=surroundings)
    for time, distance in [(0.1, 1.9), (1, 1), (9, BLIND)]:
        assert abs(points(scan([np.nan] * 360), into=surroundings, time=time)) == pytest.approx(
            distance, abs=0.01
        )


def test_each_beam_starts_from_the_pose_at_its_own_time():
    ranges, surroundings = np.full(360, np.inf), Surroundings(SLOTS, BLIND)
    ranges[180] = 1
    surroundings.add_pose(10, 0, 0, math.pi - 0.1)
    surroundings.add_pose(10.2, 0, 0.4, 0.1 - math.pi)
    surroundings.add_scan(scan(ranges, time_increment=0.05 / 180), 10.05)
    assert nearest(surroundings.points) == pytest.approx(-1 + 0.2j)


@pytest.mark.parametrize(
    "fields",
    [
        {"ranges": []},
        {"angle_increment": 0},
        {"angle_min": math.nan},
        {"range_max": 0},
        {"range_max": math.inf},
    ],
)
def test_scan_whose_beams_cannot_be_placed_is_told(fields):
    assert is_scan(good := scan([1] * 9)) and not is_scan(SimpleNamespace(**vars(good) | fields))
