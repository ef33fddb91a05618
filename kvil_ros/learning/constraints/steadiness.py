"""How exactly this person works. What a hand misses and wobbles by is no freedom of the task."""

import numpy as np

from kvil_ros.learning.constraints.evidence import Moment
from kvil_ros.learning.settings import LearningSettings

# Per axis. Whatever varies more than this, as estimated from a few demonstrations, was varied on purpose.
_MOST_MISS, _MOST_WOBBLE = 0.01, 0.08  # metres and radians
_MOST_TWIST = 0.2  # radians, of the farthest demonstration from the mean
_FARTHEST = 1.3  # standard deviations, at which the farthest of a few lies
_MISS_MARGIN, _WOBBLE_MARGIN = 1.3, 1.8  # a tolerance, in standard deviations
_ELONGATED = 2.5  # a scatter that is this much wider than across it is no accident


def about_the_pivot(moment: Moment, frame: int, index: int) -> float:
    """A point's scatter per axis, less what turning about some other place explains, be that on the slave or not."""
    places, rotations = moment.local(frame)[:, index], moment.orientations(frame)
    levers, strengths, _ = np.linalg.svd((rotations - rotations.mean(0)).reshape(-1, 3), full_matrices=False)
    levers, offsets = levers[:, strengths > _MOST_TWIST * np.sqrt(len(moment))], (places - places.mean(0)).ravel()
    left = offsets - levers @ (levers.T @ offsets)
    return float(np.sqrt(left @ left / (moment.spare(0) - levers.shape[1])))


def miss_of(moment: Moment) -> float:
    """Metres per axis: the scatter of the steadiest point about its place or else its line, or 0 if that is large."""
    trusted = np.outer(moment.master.trusted, moment.slave.trusted)
    about_point, about_line = (np.where(trusted, moment.deviation(moment.spreads.scatter, n), np.inf) for n in (0, 1))
    frame, index = map(int, np.unravel_index(about_point.argmin(), about_point.shape))
    if about_point[frame, index] > _MOST_MISS:
        return float(about_line.min()) if about_line.min() <= _MOST_MISS else 0.0
    return float(
        min(about_point[frame, index], _ELONGATED * about_line[frame, index], about_the_pivot(moment, frame, index))
    )


def wobble_of(moment: Moment) -> float:
    """Radians per axis, about the axes that were not varied on purpose, or 0 if those cannot be told."""
    posture = moment.posture(moment.nearest_frame)
    if posture.twist < _MOST_TWIST:
        along = min(posture.twist / _FARTHEST, _ELONGATED * posture.wobble)
        return float(np.sqrt((2 * posture.wobble**2 + along**2) / 3))
    # Three orientations nearly always lie near some turn about one axis.
    return posture.wobble if len(moment) > 3 and posture.wobble < _MOST_WOBBLE else 0.0


def allowing_for_the_hand(moment: Moment, settings: LearningSettings) -> Moment:
    """With tolerances that are no tighter than the person's hand. A tolerance that the user has set stays."""
    if len(moment) < 3 or moment.space == 2:
        return moment
    angle_is_set = settings.angle_tolerance != LearningSettings.angle_tolerance
    unsteadiness = 1.0 if angle_is_set else max(_WOBBLE_MARGIN * wobble_of(moment) / moment.angle_tolerance, 1.0)
    return moment.revised(
        tolerance=max(moment.tolerance, 0 if settings.tolerance else _MISS_MARGIN * miss_of(moment)),
        angle_tolerance=unsteadiness * moment.angle_tolerance,
        unsteadiness=unsteadiness,
    )
