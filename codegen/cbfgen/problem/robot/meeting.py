"""Which of a robot's spheres can run into each other."""

import itertools
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from cbfgen.arrays import Array
from cbfgen.problem.robot.rigid_bodies import Robot
from cbfgen.problem.variables import Variable, sample

# A stored model's barriers are counted by these, so they must not change.
_POSTURES = 4096
# Random postures seldom hit a pair's very closest one, so it counts if it comes within this share of its travel.
_NEARLY = 0.1


def meeting_pairs(
    robot: Robot, links: Sequence[str], spheres: Array, joints: Sequence[Variable]
) -> Iterator[tuple[int, int]]:
    """`spheres` has x, y, z and the radius of each, on the link of the same index.

    Two that are on one body or on the two sides of a joint are left to the joint's limits. So are two that overlap in
    most postures: that is how the robot is built, and no filter could part them.
    """
    frames = (robot.frame(link) for link in links)
    places = [
        position + rotation @ ca.SX(own[:3])
        for (rotation, position), own in zip(frames, spheres, strict=True)
    ]
    function = ca.Function("places", [robot.q], [ca.densify(ca.vertcat(*places))]).map(_POSTURES)
    centres = function(sample(joints, _POSTURES).T).full().reshape(len(links), 3, _POSTURES)
    bodies = [robot.links[link][0] for link in links]
    for i, j in itertools.combinations(range(len(links)), 2):
        inner, outer = sorted((bodies[i], bodies[j]))
        if inner not in (outer, robot.bodies[outer].parent):
            gaps = np.linalg.norm(centres[i] - centres[j], axis=0) - spheres[i, 3] - spheres[j, 3]
            if gaps.min() < _NEARLY * np.ptp(gaps) and np.median(gaps) > 0:
                yield i, j
