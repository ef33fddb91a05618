"""Aiming a stream. The constraints put a spout where the person did, and what leaves it flies on in a parabola."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform, unit
from kvil_ros.planning.paths import UP
from kvil_ros.planning.turns import round_rim
from kvil_ros.skill.frames import orientation
from kvil_ros.skill.model import Skill

_TIPPED = np.cos(np.radians(45))  # from which a vessel is taken to pour
_OUTFLOW, _GRAVITY = 0.25, 9.81  # m/s at which water leaves a spout under 3 mm of head, and m/s^2
_INSIDE = 0.6  # of the opening's radius, within which the spout stays, for what only drips
_MOST = 0.015  # metres by which the learned goal is changed


def stream_correction(
    skill: Skill, slave: str, frame: np.ndarray, upright: np.ndarray, opening: np.ndarray
) -> np.ndarray:
    """The (3,) metres to add to a pour's goal, so that it is as low as was ever shown and hits the opening's middle.

    It is zero unless the goal tips the slave, without touching, above a round rim.

    Args:
        frame: (4, 4), the goal's local frame in the base frame.
        upright: (P, 3), the slave's points as it stands.
        opening: (M, 3), the master's surface.
    """
    stage, shape = skill.goal_of(slave), skill.shapes[slave]
    attitude = frame[:3, :3] @ stage.posture.mean
    shown = transform(frame, stage.constraints[0].positions)
    spout, rim = shown.mean(0), round_rim(opening)
    height = spout[2] - opening[:, 2].max()
    is_tipped = (attitude @ orientation(shape, upright).T)[2, 2] < _TIPPED
    if not is_tipped or stage.touch or stage.cycle or rim is None or height < 0 or lengths(spout[:2] - rim[0]) > rim[1]:
        return np.zeros(3)
    lowering = min(spout[2] - shown[:, 2].min(), height / 2)
    # The stream goes the way that the vessel was tipped.
    heading = unit((attitude @ orientation(shape, upright).T @ UP)[:2])
    throw = min(_OUTFLOW * np.sqrt(2 * (height - lowering) / _GRAVITY), _INSIDE * rim[1])
    shift = np.r_[rim[0] - throw * heading - spout[:2], -lowering]
    return shift * min(1.0, _MOST / (lengths(shift) + 1e-9))
