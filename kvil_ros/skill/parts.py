"""Naming a point by where it is on its object: "the front tip of the kettle".

The front is the side that faces the master at the goal. The top is up as the object stood at first, which only a
demonstration with a photograph knows.
"""

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import diameter, lengths, principal_axes
from kvil_ros.geometry.rigid import unit
from kvil_ros.skill.frames import completed, orientation
from kvil_ros.skill.model import Skill

_JOINTS = ("root", "first joint", "second joint", "tip")
_FINGERS = ("thumb", "index finger", "middle finger", "ring finger", "little finger")
_AGREEING = 0.8  # the length of the mean of the demonstrations' ups; with less, the object had no one way of standing
_LEVEL = 0.4  # of the direction to the master, which must be level for there to be a front
_ELONGATED, _ALONG = 1.25, 0.7  # the ratio of an object's spreads, and the cosine, from which its length is its front
_THIN = 0.12  # of its diameter: with less extent, a direction has no two sides
_OUTER = 0.55  # of the way from its middle to its end
_AROUND = 0.15  # of its diameter: the radius of the neighbourhood that tells a tip
_ONE_SIDED, _NARROW = 0.3, 0.35  # of that radius: how far its middle lies from a tip, and how thick it may be


def up_of(skill: Skill, name: str) -> np.ndarray:
    """(3,) in an object's canonical shape: the direction that was up in the photographs, or zero."""
    canonical, ups = skill.shapes[name], []
    for demonstration in skill.demonstrations:
        if (photo := demonstration.photo) is not None and photo.up.any():
            points = completed(canonical, demonstration.movements[name].points_at(np.array([photo.time]))[0])
            ups.append(photo.up @ orientation(canonical, points))
    return unit(np.mean(ups, 0)) if ups and lengths(np.mean(ups, 0)) > _AGREEING else np.zeros(3)


def _front_of(skill: Skill, slave: str, up: np.ndarray) -> np.ndarray:
    """(3,) in its canonical shape, or zero if it is brought to the master straight from above or below."""
    shape, goal = skill.shapes[slave], skill.goal_of(slave)
    first, level = goal.constraints[0], np.eye(3) - np.outer(up, up)
    to_master = shape[first.keypoint] - shape.mean(0) - first.positions.mean(0) @ goal.posture.mean
    if lengths(front := unit(to_master) @ level) < _LEVEL:
        return np.zeros(3)
    (length, width, _), (longest, _, _) = principal_axes(shape @ level)
    along = longest @ unit(front)
    return np.sign(along) * longest if length > _ELONGATED * width and abs(along) > _ALONG else unit(front)


def _is_tip(shape: np.ndarray, index: int) -> bool:
    radius, offsets = _AROUND * diameter(shape), shape - shape[index]
    around = offsets[lengths(offsets) < radius]
    thickness = np.sqrt(np.mean(lengths(np.cross(around, unit(around.mean(0)))) ** 2))
    return bool(lengths(around.mean(0)) > _ONE_SIDED * radius and thickness < _NARROW * radius)


def place_on(shape: np.ndarray, index: int, front: np.ndarray, up: np.ndarray) -> str:
    """A word or two for one of (P, 3) points. `front` and `up` are (3,) of unit length, or zero if unknown."""
    size, sides = diameter(shape), {}
    for axis, words in ((up, ("bottom", "top")), (front, ("rear", "front")), (np.cross(up, front), ("right", "left"))):
        along = shape @ axis
        if np.ptp(along) > _THIN * size and abs(share := 2 * (along[index] - along.min()) / np.ptp(along) - 1) > _OUTER:
            sides[words[int(share > 0)]] = abs(share) * np.ptp(along)
    clearest = sorted(sides, key=sides.__getitem__, reverse=True)
    if _is_tip(shape, index):
        return " ".join([*clearest[:1], "tip"])
    outside = lengths(shape[index] - shape.mean(0)) > _OUTER * size / 2
    return " ".join(word for word in sides if word in clearest[:2]) or ("side" if outside else "middle")


def _landmark(index: int) -> str:
    finger, joint = divmod(index - 1, len(_JOINTS))
    return "the wrist" if index == 0 else f"the {_JOINTS[joint]} of the {_FINGERS[finger]}"


def part_name(skill: Skill, slave: str, index: int) -> str:
    """A slave's point as a person would call it. Two points may have the same name."""
    if slave == HAND:
        return _landmark(index)
    up = up_of(skill, slave)
    return f"the {place_on(skill.shapes[slave], index, _front_of(skill, slave, up), up)} of the {slave}"


def point_name(slave: str, index: int) -> str:
    """A point by its index, which no other has."""
    return _landmark(index) if slave == HAND else f"point {index} of the {slave}"
