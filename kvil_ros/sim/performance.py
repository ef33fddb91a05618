"""How a person does each whole task, as the path of one point of what is moved, in the master's frame."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kvil_ros.geometry.rigid import pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.sim.demonstrations import PLACEMENT_ERROR, ease
from kvil_ros.sim.parts import Body
from kvil_ros.sim.props import CLICK
from kvil_ros.sim.tasks import turn

LAPS = 3  # of stirring
SWEPT = 0.16  # metres before a pan's edge
_LAP_TIME, _LAP_RADIUS = 1.3, 0.028  # seconds and metres
_UNDER_SKIN = 0.007  # metres from a fingertip's centre to what it touches
_UP = np.array([0, 0, 1.0])
_Shift = Callable[[np.ndarray], np.ndarray]  # from (T,) shares of a move's time to (T, 3) metres


class Performance:
    """Smooth moves that add up, so that one may begin before the last has ended.

    Attributes:
        place, rotation: Of the `point` and of its object, once the moves so far are over.
        seconds: When that is.
        closes_at: When a hand that does the task itself pinches, if it does.
    """

    def __init__(self, start: np.ndarray, point: np.ndarray, rng: np.random.Generator) -> None:
        self._start, self._point, self._rng = start, point, rng
        self.place, self.rotation = transform(start, point), start[:3, :3]
        self.home, self.seconds, self.closes_at = self.place, 0.0, np.inf
        self._pace = rng.uniform(0.92, 1.08)
        self._moves: list[tuple[float, float, _Shift, np.ndarray]] = []

    def aim(self, place: ArrayLike) -> np.ndarray:
        """(3,): where the person gets to, who means that place. Heights are met, since things rest on each other."""
        return place + self._rng.normal(0, PLACEMENT_ERROR, 3) * (1, 1, 0)

    def _add(self, seconds: float, early: float, shift: _Shift, turning: np.ndarray) -> None:
        begins = self.seconds - early * self._pace
        self.seconds = begins + seconds * self._pace
        self._moves.append((begins, self.seconds, shift, turning))

    def to(self, place: np.ndarray, seconds: float, rotation: np.ndarray | None = None, early: float = 0.0) -> None:
        """A straight move, which begins `early` seconds before the last one ends."""
        shift, rotation = place - self.place, self.rotation if rotation is None else rotation
        turning = rotation_vector_of(rotation @ self.rotation.T)
        self._add(seconds, early, lambda share: np.outer(ease(share), shift), turning)
        self.place, self.rotation = place, rotation

    def wait(self, seconds: float) -> None:
        """Stay."""
        self.seconds += seconds

    def circle(self, centre: np.ndarray, laps: int) -> None:
        """About the vertical through `centre`."""
        lever, angle = self.place - centre, 2 * np.pi * laps * _UP
        self._add(laps * _LAP_TIME, 0.0, lambda share: rotation_from(np.outer(share, angle)) @ lever - lever, 0 * _UP)

    def put_back(self, height: float, early: float = 0.0) -> None:
        """From above, about where and how it stood."""
        place = self.home + self._rng.normal(0, 0.008, 3) * (1, 1, 0)
        self.to(place + height * _UP, 1.6, self._start[:3, :3], early)
        self.to(place, 0.7, early=0.35)

    def poses(self, time: np.ndarray) -> np.ndarray:
        """(T, 4, 4), of the object."""
        places, rotations = np.tile(self.home, (len(time), 1)), self._start[:3, :3]
        for begins, ends, shift, turning in self._moves:
            share = ((time - begins) / (ends - begins)).clip(0, 1)
            places, rotations = places + shift(share), rotation_from(np.outer(ease(share), turning)) @ rotations
        return pose_from(rotations, places - rotations @ self._point)


@dataclass(frozen=True)
class Cue:
    """What a script is given. The `style`, from -1 to 1, varies what the task leaves free."""

    master: Body
    slave: Body
    style: float


def _any_way(style: float, degrees: float) -> np.ndarray:
    return turn("xyz", *degrees * np.array([0.8 * np.sin(5 * style + 1), 0.7 * np.cos(np.pi * style), style]))


def press(show: Performance, cue: Cue) -> None:
    """Push the button in from above."""
    button = show.aim(cue.master.marks["button"]) + (_UNDER_SKIN - CLICK) * _UP
    show.to(button + 0.05 * _UP, 1.1, _any_way(cue.style, 18) @ show.rotation)
    show.to(button, 0.8, early=0.3)
    show.wait(0.6)
    show.to(button + np.array([0.03, 0, 0.1]), 0.9)


def fetch(show: Performance, cue: Cue) -> None:
    """Pinch the tissue, and pull it up."""
    tissue = show.aim(cue.master.marks["tissue"]) - 0.016 * _UP
    show.to(tissue + 0.04 * _UP, 1.1, _any_way(cue.style, 18) @ show.rotation)
    show.to(tissue, 0.7, early=0.3)
    show.closes_at = show.seconds - 0.3
    show.wait(0.7)
    show.to(tissue + 0.13 * _UP, 1.1)


def pour(show: Performance, cue: Cue) -> None:
    """Carry the kettle level, tip it about its spout, and put it back."""
    over = show.aim(cue.master.marks["rim"] + (-0.03, 0, 0.05))
    show.to(show.place + 0.07 * _UP, 0.7)
    show.to(over + 0.03 * _UP, 1.1, np.eye(3), early=0.35)
    show.to(over, 1.3, turn("y", -81 - 9 * cue.style))
    show.wait(1.5)
    show.to(over + 0.03 * _UP, 1.2, np.eye(3))
    show.put_back(0.07)


def hang(show: Performance, cue: Cue) -> None:
    """Lift the hat off its stand, and slip it over the peg."""
    attitude, along = _any_way(cue.style, 10) @ turn("y", 35), np.array([np.cos(0.61), 0, np.sin(0.61)])
    crown = show.aim(cue.master.marks["peg"]) + 0.005 * attitude[:, 2]
    before = crown + 0.12 * along + 0.02 * _UP
    show.to(show.place + 0.15 * _UP, 0.9)
    show.to(np.r_[before[:2], show.place[2]], 1.0, early=0.2)
    show.to(before, 0.9, attitude, early=0.35)
    show.to(crown + 0.015 * _UP, 1.0, early=0.2)
    show.to(crown, 0.5, early=0.3)


def insert(show: Performance, cue: Cue) -> None:
    """Draw the stick from its holder, and lower it into the roll until it stands."""
    hole = show.aim(cue.master.marks["hole"])
    show.to(show.place + (hole[2] + 0.05) * _UP, 1.4)
    show.to(hole + 0.05 * _UP, 1.3, early=0.3)
    show.to(hole * (1, 1, 0), 1.5)


def sweep(show: Performance, cue: Cue) -> None:
    """Set the brush down behind the crumbs, push them up the lip, and put it back."""
    edge, side = cue.master.marks["edge"], np.array([0, 0.02 * cue.style, 0])
    behind = show.aim(edge * (1, 1, 0) + (SWEPT, 0, 0)) + side
    show.to(show.place + 0.06 * _UP, 0.6)
    show.to(behind + 0.05 * _UP, 1.0, turn("y", 3 * np.cos(np.pi * cue.style)), early=0.3)
    show.to(behind, 0.6, early=0.3)
    show.to(behind - (0.2, 0, 0), 1.8)
    show.to(show.place + edge[2] * _UP, 0.3, early=0.95)
    show.wait(1.0)
    show.to(show.place + 0.06 * _UP, 0.6)
    show.put_back(0.06, early=0.3)


def place(show: Performance, cue: Cue) -> None:
    """Set the cup on the saucer."""
    well = show.aim(cue.master.marks["well"])
    show.to(show.place + 0.08 * _UP, 0.8)
    show.to(well + 0.07 * _UP, 1.2, turn("z", 20 * cue.style) @ show.rotation, early=0.4)
    show.to(well, 0.9, early=0.35)


def stir(show: Performance, cue: Cue) -> None:
    """Go round just above the bowl's floor, and put the spoon back."""
    centre = show.aim(cue.master.marks["floor"]) + 0.018 * _UP
    entry = centre + (_LAP_RADIUS, 0, 0)
    show.to(show.place + 0.12 * _UP, 0.8)
    show.to(entry + 0.1 * _UP, 1.0, _any_way(cue.style, 5), early=0.25)
    show.to(entry, 0.7, early=0.2)
    show.circle(centre, LAPS)
    show.to(entry + 0.1 * _UP, 0.7)
    show.put_back(0.12, early=0.2)
