"""The freedom that a goal leaves: any side of a round opening or dish, and any tilt that was shown."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, unit
from kvil_ros.skill.frames import completed, local_frames, orientation
from kvil_ros.skill.model import Skill

_TURNS = np.radians([45, -45, 90, -90, 135, -135, 180])
_RIM = 0.008  # metres below an object's top
_ROUNDNESS = 0.1  # of the radius, by which the rim's outline may differ from a circle
_SECTORS = 12
_LEAST_TILT, _MOST_TILT = np.radians([4, 12])  # less is the tracks' noise
_LEAST_RADIUS, _OVERHANG = 0.015, 0.02  # metres: of a rim, and by which a goal may lie outside it


def round_rim(surface: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The (2,) centre and the radius of the top of (M, 3) points, if that is round."""
    top = surface[surface[:, 2] > np.percentile(surface[:, 2], 99) - _RIM, :2]
    centre = (top.min(0) + top.max(0)) / 2
    sectors = (np.arctan2(*(top - centre).T) % (2 * np.pi) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
    radii = np.zeros(_SECTORS)
    np.maximum.at(radii, sectors, lengths(top - centre))
    radius = float(radii.mean())
    return (centre, radius) if radius > _LEAST_RADIUS and np.abs(radii / radius - 1).max() < _ROUNDNESS else None


def free_turns(surface: np.ndarray, goal: np.ndarray) -> list[np.ndarray]:
    """(4, 4) turns of a master, the smallest first, if the (3,) `goal` lies over the round top of its `surface`."""
    if (rim := round_rim(surface)) is None or lengths(goal[:2] - rim[0]) > rim[1] + _OVERHANG:
        return []
    axis = pose_from(None, (*rim[0], 0))
    return [axis @ pose_from(rotation_from([0, 0, turn])) @ np.linalg.inv(axis) for turn in _TURNS]


def free_tilt(skill: Skill, slave: str, up: np.ndarray) -> float:
    """Radians by which the slave's tilt at its goal has varied from the mean. `up` is (3,), in the goal's frame."""
    stage, ups = skill.goal_of(slave), []
    for number, _, arrives in stage.shown:
        movements = skill.demonstrations[int(number)].movements
        master, load = (
            completed(skill.shapes[name], movements[name].points_at(np.array([arrives]))[0])
            for name in (stage.master, slave)
        )
        frame = local_frames(skill.shapes[stage.master], master, np.array([stage.frame]))[0]
        ups.append(frame[:3, :3] @ up @ orientation(skill.shapes[slave], load))
    widest = float(lengths(np.array(ups) - unit(np.mean(ups, 0))).max()) if ups else 0.0
    return min(widest, _MOST_TILT) if widest > _LEAST_TILT else 0.0
