"""Partly seen instances of one name, given the same tracked points.

Where one instance shows a side that the other does not, nothing may pull: only a point that lies in the other's air
is known to be out of place.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.perception.discovery.symmetry import about_its_axis, centred, turns_about_z
from kvil_ros.perception.models.category import Member
from kvil_ros.perception.models.free_space import FreeSpace
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape import TRACKED_POINTS, Equations, Shape, smooth_modes

_HEADINGS = 24
_ROUGH_POINTS, _FINE_POINTS = 300, 1000
_STRETCH, _BEND, _BENDS = 0.2, 0.04, 16  # how instances differ; see `smooth_modes`
_MEASUREMENTS = 100  # that all points together count as, against the modes' unit variance
_AIR_COST = 6.0  # times that of a point which is merely unmatched
# Of a half turn against the camera. Where a box fits either way round, the same way is then taken every time.
_TURN_COST = 0.15
_CATEGORY_SLACK = 0.05  # of its size; a scan shows all sides, so all that is farther from it is air
_GIRTH_PERCENTILE = 60  # of the points' distances from the axis, which a handle does not change
_TOP_PERCENTILE = 99  # of their heights
_LEAST_MEASURE = 0.005  # metres, so that a flat thing is not stretched without end
_STARTING_POINTS = 200
_ROUGH_SCALES = np.geomspace(0.08, 0.04, 4)  # of its size: the shrinking reach of a rough fit's steps,
_FINE_SCALES = np.geomspace(0.06, 0.02, 10)  # and of a fine one's


def _revolved(instance: Instance) -> tuple[np.ndarray, np.ndarray]:
    """(P, 3) evenly spread points and normals all round a round instance, of which one side was seen."""
    turns = turns_about_z(np.random.default_rng(0).uniform(0, 2 * np.pi, len(instance.points)))
    points, normals = ((turns @ vectors[..., None])[..., 0] for vectors in (instance.points, instance.normals))
    rows = farthest_points(points, len(points))
    return points[rows], normals[rows]


class Template:
    """An instance that can be bent onto others, along with its (N, 3) `tracked` points."""

    def __init__(self, instance: Instance, tracked: np.ndarray, is_round: bool) -> None:
        self._instance, self._round = instance, is_round
        everything = np.vstack([instance.points, tracked])
        self._all = Shape(everything, everything, smooth_modes(everything, is_round, _STRETCH, _BEND, _BENDS), is_round)

    def _start(self, other: Instance) -> np.ndarray:
        """The coefficients that give it the other's height and girth."""

        def measures(instance: Instance) -> np.ndarray:
            radius, height = lengths(instance.points[:, :2]), instance.points[:, 2]
            return (
                np.array(
                    [np.percentile(radius, _GIRTH_PERCENTILE), np.ptp(np.percentile(height, [1, _TOP_PERCENTILE]))]
                )
                + _LEAST_MEASURE
            )

        girth, height = measures(other) / measures(self._instance)
        change = self._all.points[:_STARTING_POINTS] * (girth - 1, girth - 1, height - 1)
        scalings = 3 if self._round else 4  # the first modes
        coefficients = np.zeros(self._all.modes.shape[2])
        coefficients[:scalings] = np.linalg.lstsq(
            self._all.modes[:_STARTING_POINTS, :, :scalings].reshape(-1, scalings), change.ravel(), rcond=1e-6
        )[0]
        return coefficients

    def _register(
        self, other: Instance, pose: np.ndarray, coefficients: np.ndarray, count: int, scales: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Improve the pose, from the template to the other, and the coefficients. Returns the cost with them."""
        count = min(count, len(self._instance.points))
        shape = Shape(self._all.points[:count], self._instance.normals[:count], self._all.modes[:count], self._round)
        for scale in scales * self._instance.size:
            bent, theirs = shape.instance(coefficients), transform(invert(pose), other.points[:count])
            ours = transform(pose, bent)
            (out, nearest), (back, rows) = other.tree.query(ours), KDTree(bent).query(theirs)
            unbent = theirs - (bent - shape.points)[rows]
            rows = np.r_[np.arange(count), rows]
            goals = np.vstack([transform(invert(pose), other.points[nearest]), theirs])
            in_air, gaps = (
                np.r_[other.free_space.holds(ours), self._instance.free_space.holds(unbent)],
                np.r_[out, back],
            )
            weights = 1 / (1 + (gaps / np.where(in_air, 3 * scale, scale)) ** 2) ** 2
            equations = Equations(shape, bent, coefficients)
            # Only a point in the air is pulled sideways: any other may lie on a side that one of them lacks.
            slack = np.where(in_air, 0.0, np.inf)
            equations.onto(rows, goals, shape.normals[rows], _MEASUREMENTS / len(rows) * weights / scale**2, slack)
            motion, change = equations.solve()
            pose, coefficients = pose @ motion, coefficients + change
        cost = np.mean(np.minimum(gaps / (3 * scale), 1) ** 2 + _AIR_COST * in_air)
        cost += coefficients @ coefficients / (3 * _MEASUREMENTS) + _TURN_COST * (1 - pose[0, 0]) / 2
        return float(cost), pose, coefficients

    def lend_points(self, other: Instance) -> Instance:
        """The other instance with the tracked points, bent to lie on it. Both stand upright about their z axes."""
        turns = turns_about_z(np.arange(1 if self._round else _HEADINGS) * 2 * np.pi / _HEADINGS)
        start, rough = self._start(other), _ROUGH_SCALES
        tries = [self._register(other, pose_from(turn), start, _ROUGH_POINTS, rough) for turn in turns]
        tries.sort(key=lambda tried: tried[0])
        fine = [self._register(other, *tried[1:], _FINE_POINTS, _FINE_SCALES) for tried in tries[:3]]
        _, pose, coefficients = min(fine, key=lambda tried: tried[0])
        return replace(other, tracked=transform(pose, self._all.instance(coefficients)[len(self._instance.points) :]))


def build_name(instances: Sequence[Instance], stood: Sequence[bool]) -> tuple[Shape, list[Instance]]:
    """The canonical shape, which is that of the instance with the most surface, and the instances with its points."""
    round_ones = list(takewhile(lambda instance: instance is not None, map(about_its_axis, instances, stood)))
    all_round = len(round_ones) == len(instances)
    instances = list(filter(None, round_ones)) if all_round else [centred(instance) for instance in instances]
    first = max(instances, key=lambda instance: instance.area)
    points, normals = _revolved(first) if all_round else (first.points, first.normals)
    tracked = points[:TRACKED_POINTS]
    template = Template(first, tracked, all_round)
    matched = [replace(one, tracked=tracked) if one is first else template.lend_points(one) for one in instances]
    return Shape(points, normals, np.zeros((len(points), 3, 0)), all_round), matched


def with_rows_of(instances: Sequence[Instance], shape: Shape, members: Sequence[Member]) -> tuple[Shape, list[Member]]:
    """A scanned category and its members, whose tracked points are now those of the demonstrated `instances`."""
    points = shape.points - (0, 0, shape.points[:, 2].min())
    surface = KDTree(points)
    air = FreeSpace.around(points, lambda grid: surface.query(grid)[0] > _CATEGORY_SLACK * shape.size)
    scanned = centred(Instance(points, shape.normals, np.zeros(points.shape, np.uint8), air))
    lender = max(instances, key=lambda instance: instance.area)
    lent = Template(lender, lender.tracked, is_round=False).lend_points(scanned).tracked
    # Each moves with the point of the category that is nearest to it.
    nearest = scanned.tree.query(lent)[1]
    rows, offsets = np.r_[nearest, np.arange(len(points))], np.zeros((len(lent) + len(points), 3))
    offsets[: len(lent)] = lent - scanned.points[nearest]
    renumbered = Shape(shape.points[rows] + offsets, shape.normals[rows], shape.modes[rows], shape.round)
    return renumbered, [Member(member.scan, member.bent[rows] + offsets, member.pose) for member in members]
