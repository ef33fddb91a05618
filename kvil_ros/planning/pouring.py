"""Aiming a stream. The constraints put a spout where the person did, and what leaves it flies on in a parabola."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform, unit
from kvil_ros.planning.paths import UP
from kvil_ros.planning.turns import rotation_to_goal, round_rim
from kvil_ros.skill.frames import orientation
from kvil_ros.skill.model import Skill

_TIPPED = np.cos(np.radians(45))  # from which a vessel is taken to pour
_OUTFLOW, _GRAVITY = 0.25, 9.81  # m/s at which water leaves a spout under 3 mm of head, and m/s^2
_INSIDE = 0.6  # of the opening's radius, within which the spout stays, for what only drips
_NEAR_THE_LIP, _LIP = 0.04, 0.005  # metres from the keypoint in which the lip is sought, and of its depth
MOST_CORRECTION = 0.02  # metres by which the learned goal is changed


def _lip(surface: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """The (3,) place where a tipped vessel overflows: the lowest and foremost of its points near the keypoint.

    `surface` is (M, 3), relative to that keypoint and as tipped. `heading` (3,) is the level direction in which it
    pours.
    """
    near = np.vstack([np.zeros(3), surface[lengths(surface) < _NEAR_THE_LIP]])
    reach = near @ unit(heading - UP)
    return near[reach > reach.max() - _LIP].mean(0)


def stream_correction(
    skill: Skill, slave: str, frame: np.ndarray, points: np.ndarray, surface: np.ndarray, opening: np.ndarray
) -> np.ndarray:
    """The (3,) metres to add to a pour's goal, so that it is as low as was ever shown and hits the opening's middle.

    It is zero unless the goal tips the slave, without touching, above a round rim. The keypoint is the point that
    varied least, which may be 2 cm from the lip, so the lip is taken from the surface.

    Args:
        frame: (4, 4), the goal's local frame in the base frame.
        points, surface: The slave's (P, 3) and (M, 3), as it stands.
        opening: (M, 3), the master's surface.
    """
    stage, rim = skill.goal_of(slave), round_rim(opening)
    tipping = rotation_to_goal(skill, slave, frame[:3, :3], orientation(skill.shapes[slave], points))
    if tipping[2, 2] > _TIPPED or stage.touch or stage.cycle or rim is None:
        return np.zeros(3)
    shown, heading = transform(frame, stage.constraints[0].positions), unit(tipping[:, 2] * (1, 1, 0))
    lip = shown.mean(0) + _lip((surface - points[stage.constraints[0].keypoint]) @ tipping.T, heading)
    (centre, radius), height = rim, lip[2] - opening[:, 2].max()
    if height < 0 or lengths(lip[:2] - centre) > radius:
        return np.zeros(3)
    lowering = min(shown[:, 2].mean() - shown[:, 2].min(), height / 2)
    throw = min(_OUTFLOW * np.sqrt(2 * (height - lowering) / _GRAVITY), _INSIDE * radius)
    shift = np.r_[centre - throw * heading[:2] - lip[:2], -lowering]
    return shift * min(1.0, MOST_CORRECTION / (lengths(shift) + 1e-9))
