"""How a person moves: minimum-jerk motions of one point of the moved object, in the target's frame."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kvil_ros.geometry.rigid import pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.sim.parts import Body, turn

PLACEMENT_ERROR = 0.001  # metres per axis by which the person misses
UP = np.array([0, 0, 1.0])
# Rotations of a hand in the frame of what it moves:
POINTING_DOWN = turn("xy", 45, -35)  # with its back to the camera
THUMB_UP = turn("xz", 70, 35)  # a left hand that comes from the arm's side, with its back to the camera
_WRIST_LEVER = 0.12  # metres of wander that go with a radian
_Shift = Callable[[np.ndarray], np.ndarray]  # from (T,) shares of a move's time to (T, 3) metres


def ease(share: np.ndarray) -> np.ndarray:
    """The minimum-jerk profile (Flash and Hogan, 1985): the share of a move's length at a share of its time."""
    share = share.clip(0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def any_way(style: float, degrees: float) -> np.ndarray:
    """A (3, 3) rotation about all three axes by up to about `degrees`, which differs for each style from -1 to 1."""
    return turn("xyz", *degrees * np.array([0.8 * np.sin(5 * style + 1), 0.7 * np.cos(np.pi * style), style]))


class Performance:
    """Smooth moves that add up, so that one may begin before the last has ended.

    Args:
        start: (4, 4), the object's first pose.
        point: (3,) in the object's frame, which the moves are of.
        unsteadiness: Metres by which that wanders sideways while it moves, as a standard deviation.

    Attributes:
        place, rotation: Of the `point` and of its object, once the moves so far are over.
        seconds: When that is.
        closes_at: When a hand that does the task itself pinches, if it does.
    """

    def __init__(
        self, start: np.ndarray, point: np.ndarray, rng: np.random.Generator, unsteadiness: float = 0.0
    ) -> None:
        self._start, self._point, self._rng, self._unsteadiness = start, point, rng, unsteadiness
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

    def circle(self, centre: np.ndarray, laps: int, lap_time: float) -> None:
        """Go round the vertical through `centre`, in `lap_time` seconds a lap."""
        lever, angle = self.place - centre, 2 * np.pi * laps * UP
        self._add(laps * lap_time, 0.0, lambda share: rotation_from(np.outer(share, angle)) @ lever - lever, 0 * UP)

    def put_back(self, height: float, early: float = 0.0) -> None:
        """From above, about where and how it stood."""
        place = self.home + self._rng.normal(0, 0.008, 3) * (1, 1, 0)
        self.to(place + height * UP, 1.6, self._start[:3, :3], early)
        self.to(place, 0.7, early=0.35)

    def poses(self, time: np.ndarray) -> np.ndarray:
        """(T, 4, 4), of the object."""
        places, rotations = np.tile(self.home, (len(time), 1)), self._start[:3, :3]
        for begins, ends, shift, turning in self._moves:
            share = ((time - begins) / (ends - begins)).clip(0, 1)
            places, rotations = places + shift(share), rotation_from(np.outer(ease(share), turning)) @ rotations
        if self._unsteadiness:
            wander = self._unsteadiness * self._wander(time)
            places = places + wander[:, :3] * (1, 1, 0)
            rotations = rotation_from(wander[:, 3:] / _WRIST_LEVER) @ rotations
        return pose_from(rotations, places - rotations @ self._point)

    def _wander(self, time: np.ndarray) -> np.ndarray:
        """(T, 6) noise of unit variance between 0.3 and 2.5 Hz, which fades where the object stands on the table."""
        frequencies, phases = self._rng.uniform(0.3, 2.5, (4, 6)), self._rng.uniform(0, 2 * np.pi, (4, 6))
        noise = np.sin(2 * np.pi * frequencies * time[:, None, None] + phases).sum(1) / np.sqrt(2)
        return noise * ease(np.minimum(time, self.seconds - time) / 0.5)[:, None]


@dataclass(frozen=True)
class Cue:
    """What a script is given. The `style`, from -1 to 1, varies what the task leaves free."""

    master: Body
    slave: Body
    style: float
