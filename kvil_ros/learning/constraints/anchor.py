"""The first keypoint and its local frame: the strongest constraint that chance does not explain."""

import numpy as np

from kvil_ros.geometry.fit import lengths, principal_axes
from kvil_ros.learning.constraints.evidence import CONCLUSIVE, EXTENT, Finding, Moment, confidence
from kvil_ros.learning.constraints.principal import (
    HELD_OUT_SLACK,
    cross_validated_miss,
    principal_manifold,
    quadratic_miss,
)
from kvil_ros.skill.manifold import Manifold
from kvil_ros.skill.model import CURVED, TYPES

# A frame or a point that is 50 mm farther from the contact must have 1 mm less spread.
_NEARNESS = 0.02
_RESTLESSNESS = 5.0  # and a point that strays 10 mm while the slave turns counts as 50 mm farther
_CONTACT = 0.1  # of the slave's size, beyond its smallest distance from the master
_CURVED_TRIES = 3
_PIVOT_SPREAD = 0.2  # of the whole slave's spread, up to which a point is still a pivot
_LOOSEST_PIVOT = 3  # tolerances
_LUCK = 0.15  # tolerances of spread that are luck with many demonstrations,
_LUCK_OF_FEW = 0.5  # and so many more, divided by the spare degrees of freedom
_NO_CONFIDENCE = 0.05  # of a constraint that nothing supports


def flat_manifold(positions: np.ndarray, dimension: int) -> Manifold:
    """The point (0), line (1) or plane (2) that fits (N, 3) positions best."""
    return Manifold.flat(positions.mean(0), principal_axes(positions)[1][:dimension])


def _remoteness(moment: Moment) -> np.ndarray:
    """(J, P): the cost of a pair for being far from the contact; infinite for points that were seldom seen."""
    trusted = np.outer(moment.master.trusted, moment.slave.trusted)
    remoteness = moment.spreads.distance + moment.spreads.clearance + _RESTLESSNESS * moment.strays
    return np.where(trusted, _NEARNESS * remoteness, np.inf)


def _flat(moment: Moment, kind: str, tolerance: float) -> tuple[int, Finding] | None:
    dimension, spreads = TYPES[kind], moment.spreads
    spare, deviation = moment.spare(dimension), moment.deviation(spreads.scatter, dimension)
    if spare < 1:
        return None
    # An unsteady hand still shows a pivot, if the rest of the object spreads far more.
    limit = (
        tolerance
        if dimension
        else np.clip(_PIVOT_SPREAD * np.median(deviation), tolerance, _LOOSEST_PIVOT * moment.tolerance)
    )
    fits = (deviation <= max(limit, tolerance)) & (moment.extent(spreads.scatter, dimension) >= EXTENT * tolerance)
    if dimension and spare < CONCLUSIVE and not moment.is_steady(moment.posture(moment.nearest_frame)):
        fits &= spreads.clearance <= spreads.clearance.min() + _CONTACT * moment.slave.size
    # Below the noise, a smaller spread is luck.
    cost = np.where(fits, np.hypot(deviation, tolerance * (_LUCK + _LUCK_OF_FEW / spare)) + _remoteness(moment), np.inf)
    frame, index = map(int, np.unravel_index(cost.argmin(), cost.shape))
    if not np.isfinite(cost[frame, index]):
        return None
    manifold = flat_manifold(moment.local(frame)[:, index], dimension)
    return frame, Finding(kind, index, manifold, confidence(spare, deviation[frame, index], moment.tolerance))


def _curved(moment: Moment, kind: str, tolerance: float) -> tuple[int, Finding] | None:
    """Each point is tried in its nearest frame only, and only the most promising are fitted."""
    dimension, remoteness = TYPES[kind], _remoteness(moment)
    frames, indices = remoteness.argmin(0), np.arange(remoteness.shape[1])
    origins, axes = moment.frames[:, frames][..., :3, 3], moment.frames[:, frames][..., :3, :3]
    positions = np.einsum("npi,npij->pnj", moment.points - origins, axes)
    screen = quadratic_miss(positions, dimension)
    wide = moment.extent(moment.spreads.scatter[:, frames, indices], dimension) >= EXTENT * tolerance
    cost = np.where(wide, screen + remoteness[frames, indices], np.inf)
    for index in (int(index) for index in np.argsort(cost)[:_CURVED_TRIES] if np.isfinite(cost[index])):
        limit = HELD_OUT_SLACK * tolerance * np.sqrt(moment.space - dimension)
        miss = cross_validated_miss(positions[index], dimension, limit)
        if np.isfinite(miss):
            certainty = confidence(moment.spare(dimension, curved=True), miss, limit)
            return int(frames[index]), Finding(kind, index, principal_manifold(positions[index], dimension), certainty)
    return None


def find_anchor(moment: Moment, tolerance: float) -> tuple[int, Finding] | None:
    """The local frame's index and the first constraint, whose spread is within `tolerance` metres, if any is."""
    for kind in moment.types():
        found = (_curved if kind in CURVED else _flat)(moment, kind, tolerance)
        if found is not None:
            return found
    return None


def steadiest_point(moment: Moment) -> tuple[int, Finding]:
    """When nothing was kept the same: the point whose place varies least goes to its mean place."""
    cost = moment.deviation(moment.spreads.scatter, 0) + _remoteness(moment)
    frame, index = map(int, np.unravel_index(cost.argmin(), cost.shape))
    return frame, Finding("p2p", index, flat_manifold(moment.local(frame)[:, index], 0), _NO_CONFIDENCE)


def by_distance(moment: Moment) -> tuple[int, list[Finding]]:
    """The paper's rule for one demonstration: the nearest point, the farthest, and the farthest from both."""
    frame = moment.nearest_frame
    local, trusted = moment.local(frame), np.flatnonzero(moment.slave.trusted)
    points = local.mean(0)[trusted]
    nearest = int((lengths(local.mean(0)) + _RESTLESSNESS * moment.strays)[trusted].argmin())
    farthest = int(np.where(np.arange(len(points)) == nearest, -1, lengths(points)).argmax())
    third = int(lengths(points[:, None] - points[[nearest, farthest]]).min(1).argmax())
    indices = trusted[[nearest, farthest, third][: moment.space]]
    certainty = confidence(moment.spare(0), 0, 1)
    return frame, [Finding("p2p", int(index), flat_manifold(local[:, index], 0), certainty) for index in indices]
