"""Demonstrations that break a constraint which all the others keep."""

import numpy as np

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.geometry.rigid import unit
from kvil_ros.learning.constraints.anchor import flat_manifold
from kvil_ros.learning.constraints.evidence import EXTENT, Moment
from kvil_ros.learning.constraints.search import PAIRS, eigenvalues, in_frames
from kvil_ros.learning.constraints.steadiness import about_the_pivot
from kvil_ros.skill.posture import Posture

MIN_TO_OUTVOTE = 3
_WITNESSES = (2, 4, 7)  # demonstrations that must agree on a point, a line and a plane
_FAR = 4.0  # tolerances
_MAX_BOTCHED = 3
_NEAR_THE_AXIS = 0.15  # of the slave's size, by which its steadiest point may scatter
_NEAR_FRAMES = 40  # of the master's, among which a few are chosen
_AGREEMENT = 0.45  # tolerances within which the others must agree,
_AGREEMENT_ON_A_POINT = 0.8  # or this, if three or more end at one point
_SURE_WITNESSES = 5  # demonstrations that show a slide along a hinge to be a mistake
_ALONG = 0.95  # the cosine between a miss and the hinge
_MIN_FOR_TURNS = 5  # demonstrations
_AGREEMENT_ON_AN_AXIS = 0.6  # angle tolerances
_FAR_TURN = 6  # angle tolerances


def _near_frames(moment: Moment) -> np.ndarray:
    """A few frames around the contact."""
    nearest = np.argsort(np.where(moment.master.trusted, moment.spreads.distance.min(1), np.inf))[:_NEAR_FRAMES]
    return np.unique(np.r_[nearest[0], nearest[farthest_points(moment.master.canonical[nearest], 4)]])


def _drop_worst(positions: np.ndarray, kept: np.ndarray, dimension: int) -> np.ndarray:
    """For each of M sets of (N, 3, M) positions, unmark in (N, M) `kept` the one that most spoils a flat fit.

    Returns the (3, M) sums of squares of the rest.
    """
    count = kept[:, 0].sum()
    centred = (positions - (positions * kept[:, None]).sum(0) / count) * kept[:, None]
    shares = np.array([centred[:, a] * centred[:, b] for a, b in PAIRS])
    without = eigenvalues(shares.sum(1, keepdims=True) - count / (count - 1) * shares)
    worst, sets = np.where(kept, without[dimension:].sum(0), np.inf).argmin(0), np.arange(kept.shape[1])
    kept[worst, sets] = False
    return without[:, worst, sets]


def _slid_along_hinge(moment: Moment, offsets: np.ndarray, odd: np.ndarray) -> bool:
    """An edge that rolls about itself may slide along itself too, which a few that end in one place do not forbid.

    `offsets` are (N, 3) from that place, and (N,) `odd` marks those that are far from it.
    """
    rotations, rest = moment.orientations(moment.nearest_frame), np.count_nonzero(~odd)
    # Any one wild pose makes a hinge with the others, so they must show it themselves if they are enough.
    posture = Posture.of(rotations[~odd] if rest >= MIN_TO_OUTVOTE else rotations)
    is_along = (np.abs(unit(offsets[odd]) @ posture.axis) > _ALONG).all()
    return bool(rest < _SURE_WITNESSES and moment.is_hinged(posture) and is_along)


def _misplaced(moment: Moment) -> dict[int, str]:
    positions = in_frames(moment.points[:, moment.slave.trusted], moment.frames[:, _near_frames(moment)])
    positions = positions.reshape(len(moment), 3, -1)
    for dimension in range(moment.space):
        everyone = moment.deviation(moment.spreads.scatter, dimension).min()
        if everyone <= moment.tolerance and dimension + 2 <= len(moment):
            break
        kept = np.ones((len(moment), positions.shape[2]), bool)
        for dropped in range(1, min(_MAX_BOTCHED, max(len(moment) // 4, 1), len(moment) - _WITNESSES[dimension]) + 1):
            rest, scatter = len(moment) - dropped, _drop_worst(positions, kept, dimension)
            spare = (rest - dimension - 1) * (moment.space - dimension)
            deviation = np.sqrt(scatter[dimension:].sum(0) / spare)
            if dimension:
                deviation[np.sqrt(scatter[dimension - 1] / (rest - 1)) < 2 * EXTENT * moment.tolerance] = np.inf
            best = int(deviation.argmin())
            if deviation[best] > moment.tolerance * (_AGREEMENT if dimension or rest < 3 else _AGREEMENT_ON_A_POINT):
                continue
            places, odd = positions[..., best], ~kept[:, best]
            offsets = places - flat_manifold(places[~odd], dimension).nearest(places)
            misses = lengths(offsets)
            if (misses[odd] > _FAR * moment.tolerance).all() and not _slid_along_hinge(moment, offsets, odd):
                return {
                    int(n): f"it ends {1000 * misses[n]:.0f} mm from where the others do" for n in np.flatnonzero(odd)
                }
    return {}


def _misturned(moment: Moment, posture: Posture) -> dict[int, str]:
    if len(moment) < _MIN_FOR_TURNS or moment.space == 2 or moment.is_steady(posture):
        return {}
    rotations = moment.orientations(moment.nearest_frame)
    # The odd one out is among those that are farthest from the mean or from its axis.
    oddness = (
        lengths((rotations - posture.mean).reshape(-1, 9)),
        lengths(rotations @ (posture.mean.T @ posture.axis) - posture.axis),
    )
    for suspect in np.unique([np.argsort(-measure)[:3] for measure in oddness]):
        others = Posture.of(np.delete(rotations, suspect, 0))
        swing = np.arccos(np.clip(rotations[suspect] @ others.mean.T @ others.axis @ others.axis, -1, 1))
        if (
            others.wobble <= _AGREEMENT_ON_AN_AXIS * moment.angle_tolerance
            and swing > _FAR_TURN * moment.angle_tolerance
        ):
            return {int(suspect): f"it ends tipped {np.degrees(swing):.0f} degrees in a way that no other is"}
    return {}


def find_botched(moment: Moment) -> dict[int, str]:
    """The indices of the odd demonstrations, with what is odd about each."""
    if len(moment) < 3:
        return {}
    posture = moment.posture(moment.nearest_frame)
    # A cup's wall goes round its axis, on which it has no point: the one that was turned most is not misplaced.
    index = int(moment.spreads.scatter[:, moment.nearest_frame].sum(0).argmin())
    near = moment.deviation(moment.spreads.scatter, 0)[moment.nearest_frame, index] < _NEAR_THE_AXIS * moment.slave.size
    if near and moment.is_hinged(posture) and about_the_pivot(moment, moment.nearest_frame, index) <= moment.tolerance:
        return {}
    return _misplaced(moment) or _misturned(moment, posture)
