"""From laser scans to the edge of the space that is known to be free: one point in each of a group's slots."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

CLOSING_SPEED = 1.0
"""m/s. What is out of sight may come nearer, so the edge there closes in at this speed, down to the blind radius."""
_TOUCHING = 1e-3
"""m. Where a return that is too close to measure is put."""
_POSES_KEPT = 2.0
"""s."""


def is_scan(message: Any) -> bool:
    """Whether it is a LaserScan whose beams can be placed."""
    try:
        numbers = [message.angle_min, message.angle_increment, message.time_increment, message.range_max]
        return bool(
            len(message.ranges)
            and isinstance(message.ranges[0], float | np.floating)
            and np.isfinite(numbers).all()
            and message.angle_increment
            and 0 <= message.range_min < message.range_max
        )
    except (AttributeError, TypeError):
        return False


class Surroundings:
    """The circle around the sensor is cut into equal sectors, which do not turn with it. Each holds its nearest point.

    A sector that is not wholly seen keeps the edge that was last known there. That edge is fixed to the ground, and
    not to the sensor, so a robot cannot creep into the unknown by pushing it along.
    """

    def __init__(self, slots: int, blind: float) -> None:
        self.blind, self.is_upside_down = blind, False
        self._width = math.tau / slots
        self._centres = self._width * (np.arange(slots) + 0.5)
        self.clear()

    def clear(self) -> None:
        self.points: NDArray[np.complex128] | None = None
        """x + iy for each sector; None before the first scan."""
        self.time, self.unseen = -math.inf, len(self._centres)
        self._poses: deque[tuple[float, float, float, float]] = deque()

    def add_pose(self, time: float, x: float, y: float, heading: float) -> None:
        if not math.isfinite(time + x + y + heading):
            return
        while self._poses and self._poses[-1][0] >= time:
            self._poses.pop()
        while self._poses and self._poses[0][0] < time - _POSES_KEPT:
            self._poses.popleft()
        if self._poses:
            heading = self._poses[-1][3] + math.remainder(heading - self._poses[-1][3], math.tau)
        self._poses.append((time, x, y, heading))

    def has_pose(self, time: float, tolerance: float) -> bool:
        return any(abs(pose[0] - time) <= tolerance + 1e-6 for pose in self._poses)

    def add_scan(self, scan: Any, time: float) -> None:
        """Each beam starts from the pose at its own time."""
        ranges = _meant_ranges(scan)
        beams, (times, *poses) = np.arange(len(ranges)), np.array(self._poses).T
        x, y, heading = (np.interp(time + scan.time_increment * beams, times, pose) for pose in poses)
        origins, sense = x + 1j * y, -1 if self.is_upside_down else 1
        bearings = heading + sense * (scan.angle_min + scan.angle_increment * beams)

        # Each sector also counts the beam that covers its middle, so that none is empty between sparse beams.
        step = (bearings[-1] - bearings[0]) / beams[-1] if beams[-1] else 0.0
        covering = self._covering(bearings[0], step or scan.angle_increment, len(beams))
        own = self._sectors(bearings)
        is_unseen = covering < 0
        is_unseen[own[np.isnan(ranges)]] = True
        empty = np.setdiff1d(np.flatnonzero(~is_unseen), own)
        is_unseen[empty] = np.isnan(ranges[covering[empty]])
        sectors, distances = np.append(own, empty), np.append(ranges, ranges[covering[empty]])
        points = np.append(origins, origins[covering[empty]]) + distances * np.exp(
            1j * np.append(bearings, self._centres[empty])
        )

        edge = self._known_edge(origins[-1], time)[is_unseen]
        chosen = _nearest(np.append(sectors, np.flatnonzero(is_unseen)), np.append(distances, abs(edge)))
        self.points = np.append(points, origins[-1] + edge)[chosen]
        self.time, self.unseen = time, int(is_unseen.sum())

    def _covering(self, first: float, step: float, count: int) -> NDArray[np.intp]:
        """For the middle of each sector, the nearest beam; or -1 outside the field of view."""
        places = (math.copysign(1, step) * (self._centres - first) + abs(step) / 2) % math.tau / abs(step)
        # A full circle is often stated a little short, by the rounding of its increment.
        return np.where(places < count + 0.5, np.minimum(places, count - 1), -1).astype(np.intp)

    def _known_edge(self, origin: complex, time: float) -> NDArray[np.complex128]:
        """In each sector and from the sensor, where the free space ends for all that the earlier scans tell."""
        ways = np.exp(1j * self._centres).astype(np.complex128)
        if self.points is None:
            return self.blind * ways
        earlier = self.points - origin
        sectors = self._sectors(np.angle(earlier))
        kept = _nearest(sectors, np.abs(earlier))
        edge = ways * np.interp(self._centres, np.angle(earlier[kept]), abs(earlier[kept]), period=math.tau)
        edge[sectors[kept]] = earlier[kept]
        closed = np.maximum(abs(edge) - CLOSING_SPEED * max(time - self.time, 0.0), self.blind)
        return np.minimum(abs(edge), closed) * np.exp(1j * np.angle(edge))

    def _sectors(self, bearings: Array) -> NDArray[np.intp]:
        return np.floor(bearings / self._width).astype(np.intp) % len(self._centres)


def _meant_ranges(scan: Any) -> Array:
    """By REP 117, +inf is free as far as the sensor reaches, and -inf is too close to measure. NaN where invalid."""
    ranges = np.array(scan.ranges, dtype=float)
    is_valid = (ranges >= scan.range_min) & (ranges > 0) & (ranges <= scan.range_max * (1 + 1e-6))
    cases = [is_valid, np.isposinf(ranges), np.isneginf(ranges)]
    return np.select(cases, [ranges, scan.range_max, _TOUCHING], np.nan)


def _nearest(sectors: NDArray[np.intp], distances: Array) -> NDArray[np.intp]:
    """The index of the least distance in each sector that occurs, by sector. NaN comes last."""
    order = np.lexsort((distances, sectors))
    return order[np.unique(sectors[order], return_index=True)[1]]
