"""When each whole task is done, by what has physically happened. Errors are given with their limits."""

import mujoco
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.sim.in_gripper import passed
from kvil_ros.sim.parts import Body
from kvil_ros.sim.performance import LAPS, SWEPT
from kvil_ros.sim.props import BEADS, CLICK, CRUMBS, box_and_tissue
from kvil_ros.sim.tasks import Check

_UPRIGHT = 8.0  # degrees
_HANGING_TIME = 2.0  # seconds


class Judge:
    """Watches a trial a hundred times a second, and gives its `verdict` at any time.

    Attributes:
        settling_time: Seconds that must pass after the arm's motion, before the verdict counts.
    """

    settling_time = 0.3

    def __init__(self, model: mujoco.MjModel, data: mujoco.MjData, bodies: dict[str, Body]) -> None:
        self._model, self._data, self._bodies = model, data, bodies
        self._first = {name: self._pose(name) for name in bodies}

    def _pose(self, name: str) -> np.ndarray:
        body = self._data.body(name)
        return pose_from(body.xmat.reshape(3, 3), body.xpos)

    def _in(self, frame: str, name: str, points: np.ndarray | None = None) -> np.ndarray:
        """A body's origin, or its `points`, in another's frame."""
        return transform(invert(self._pose(frame)) @ self._pose(name), np.zeros(3) if points is None else points)

    def _touches(self, name: str) -> set[str]:
        """The bodies that one touches, by the names of their roots: the table is world, and the arm is base."""
        roots = self._model.body_rootid[self._model.geom_bodyid[self._data.contact.geom]]
        touching = roots[(roots == self._model.body(name).id).any(1)]
        return {self._model.body(root).name for root in np.unique(touching)} - {name}

    def _tilt(self, name: str) -> float:
        return float(np.degrees(np.arccos(np.clip(self._pose(name)[2, 2], -1, 1))))

    def _left_on(self, name: str, support: str, *allowed: str) -> Check:
        touches = self._touches(name)
        rests = support in touches and touches <= {support, *allowed} and "base" not in touches
        return {f"{name} not left on the {support.replace('world', 'table')}": (float(not rests), 0.0)}

    def is_gripped(self, name: str) -> bool:
        """Whether the robot touches a body."""
        return "base" in self._touches(name)

    def stands(self, name: str) -> bool:
        """Whether an object is upright as at first, or leans on or hangs from another, and is free of the robot."""
        touches, pose = self._touches(name), self._pose(name)
        tilt = np.degrees(np.arccos(np.clip(pose[2, :3] @ self._first[name][2, :3], -1, 1)))
        is_kept = passed(self.verdict()) and bool(touches & set(self._bodies))
        return bool(touches) and not touches & {"base", "floor"} and (tilt < _UPRIGHT or is_kept)

    def excuse(self, name: str) -> None:
        """Somebody else has moved an object to where it is now."""
        self._first[name] = self._pose(name)

    def can_be_finished(self) -> bool:
        """Whether nothing has been knocked over, has fallen to the floor, or is lost in another way."""
        return all(self.is_gripped(name) or self.stands(name) or self._is_in_the_air(name) for name in self._bodies)

    def _is_in_the_air(self, name: str) -> bool:
        return not self._touches(name)

    def watch(self) -> None:
        """Take note of what a verdict needs from the past."""

    def verdict(self) -> Check:
        """The task's conditions."""
        raise NotImplementedError


class Pouring(Judge):
    """The beads are in the cup, and the kettle stands on the table."""

    def verdict(self) -> Check:
        """See the class."""
        radius, _, height = self._bodies["cup"].marks["rim"]
        beads = np.array([self._in("cup", f"bead{number}") for number in range(BEADS)])
        inside = (lengths(beads[:, :2]) < radius) & (beads[:, 2] < height) & (beads[:, 2] > 0.007)
        errors = {"beads outside the cup (%)": (float(100 - 100 * inside.sum() / BEADS), 10.0)}
        beads_left = (f"bead{number}" for number in range(BEADS))
        errors |= self._left_on("kettle", "world", *beads_left)
        return errors | {"kettle's tilt (degrees)": (self._tilt("kettle"), _UPRIGHT)}

    def can_be_finished(self) -> bool:
        """Also, no more beads lie on the table than may."""
        spilled = sum(bool(self._touches(f"bead{number}") & {"world", "floor"}) for number in range(BEADS))
        return spilled <= BEADS // 10 and super().can_be_finished()


class Pressing(Judge):
    """The button has travelled to its click."""

    _deepest = 0.0

    def watch(self) -> None:
        """Keep the button's deepest travel."""
        self._deepest = max(self._deepest, -float(self._data.joint("button").qpos[0]))

    def verdict(self) -> Check:
        """See the class."""
        return {"button short of its click (mm)": (1000 * max(CLICK - self._deepest, 0.0), 0.0)}


class Fetching(Judge):
    """The tissue is clear of the box, and in the gripper."""

    def verdict(self) -> Check:
        """See the class."""
        tail = box_and_tissue(self._bodies["tissue_box"])[1].parts[1].geoms[0]
        bottom = transform(self._pose("tissue"), np.array(tail["pos"]) - (0, 0, tail["size"][2]))[2]
        top = self._pose("tissue_box")[2, 3] + tail["pos"][2] + tail["size"][2]
        return {
            "tissue still in the box (mm)": (1000 * max(float(top - bottom), 0.0), 0.0),
            "tissue not in the gripper alone": (float(self._touches("tissue") != {"base"}), 0.0),
        }


class Hanging(Judge):
    """The hat hangs on the rack, some time after it was let go."""

    settling_time = _HANGING_TIME
    _held_at = 0.0

    def watch(self) -> None:
        """Keep the last time at which the gripper touched the hat."""
        if "base" in self._touches("hat"):
            self._held_at = self._data.time

    def verdict(self) -> Check:
        """See the class."""
        lowest = transform(self._pose("hat"), self._bodies["hat"].points)[:, 2].min()
        errors = {"hat too low to hang (mm)": (1000 * max(0.05 - float(lowest), 0.0), 0.0)}
        errors |= {"time still to hang (s)": (max(self._held_at + _HANGING_TIME - self._data.time, 0.0), 0.0)}
        return errors | self._left_on("hat", "rack")


class Inserting(Judge):
    """The stick stands in the roll."""

    def verdict(self) -> Check:
        """See the class."""
        tip, hole = self._in("roll", "stick", self._bodies["stick"].marks["tip"]), 0.025
        errors = {"tip from the hole's axis (mm)": (1000 * float(lengths(tip[:2])), 1000 * hole)}
        errors |= {"lean (degrees)": (180 - self._tilt("stick"), 25.0)}
        return errors | self._left_on("stick", "world", "roll")


class Sweeping(Judge):
    """The crumbs lie behind the pan's edge."""

    def verdict(self) -> Check:
        """See the class."""
        floor = self._bodies["dustpan"].parts[0].geoms[0]
        crumbs = np.array([self._in("dustpan", f"crumb{number}") for number in range(CRUMBS)]) - floor["pos"]
        inside = (np.abs(crumbs[:, :2]) < floor["size"][:2]).all(1) & (crumbs[:, 2] > floor["size"][2])
        return {"crumbs outside the pan (%)": (float(100 - 100 * inside.sum() / CRUMBS), 20.0)}

    def can_be_finished(self) -> bool:
        """Also, the crumbs lie in the pan, or in the strip before it that the brush was shown to sweep."""
        front, width = self._bodies["dustpan"].marks["edge"][0], self._bodies["brush"].parts[0].geoms[0]["size"][1]
        crumbs = np.array([self._in("dustpan", f"crumb{number}") for number in range(CRUMBS)])
        within = (crumbs[:, 0] < front) | ((crumbs[:, 0] < front + SWEPT) & (np.abs(crumbs[:, 1]) < width))
        return within.mean() >= 0.8 and super().can_be_finished()


class Placing(Judge):
    """The cup stands on the saucer."""

    def verdict(self) -> Check:
        """See the class."""
        return self._left_on("cup", "saucer") | {"cup's tilt (degrees)": (self._tilt("cup"), _UPRIGHT)}


class Stirring(Judge):
    """The spoon has gone round the bowl's middle, below its rim, and the bowl has stayed."""

    _turned, _moved = 0.0, 0.0
    _bearing: float | None = None

    def watch(self) -> None:
        """Add up the angle, and keep the bowl's farthest move."""
        bowl, (x, y, z) = self._bodies["bowl"].points, self._in("bowl", "spoon")
        bearing = float(np.arctan2(y, x)) if z < bowl[:, 2].max() and np.hypot(x, y) < bowl[:, 0].max() else None
        if bearing is not None and self._bearing is not None:
            self._turned += (bearing - self._bearing + np.pi) % (2 * np.pi) - np.pi
        self._bearing = bearing
        self._moved = max(self._moved, float(lengths((self._pose("bowl") - self._first["bowl"])[:3, 3])))

    def verdict(self) -> Check:
        """See the class."""
        laps = abs(self._turned) / (2 * np.pi)
        return {f"laps from {LAPS}": (abs(laps - LAPS), 0.49), "bowl's move (mm)": (1000 * self._moved, 2.0)}
