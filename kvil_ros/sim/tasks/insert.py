"""Stand a stick in the hole of a paper roll."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import rotation_between
from kvil_ros.sim.parts import Body, turn
from kvil_ros.sim.tasks.judge import Check, Judge
from kvil_ros.sim.tasks.performance import THUMB_UP, UP, Cue, Performance
from kvil_ros.sim.tasks.task import Goal, Task, degrees_between, near

_TIP_DOWN = turn("y", 180)


def _script(show: Performance, cue: Cue) -> None:
    """Lift the stick, hold it upright, and lower it into the roll until it stands."""
    hole = show.aim(cue.master.marks["hole"])
    show.to(show.place + (hole[2] + 0.05) * UP, 1.4)
    show.to(hole + 0.05 * UP, 1.3, rotation_between(show.rotation[:, 2], -UP) @ show.rotation, early=0.3)
    show.to(hole * (1, 1, 0), 1.5)


class Inserting(Judge):
    """The stick stands in the roll."""

    def verdict(self) -> Check:
        """The task's conditions."""
        tip, hole = self._in("roll", "stick", self._bodies["stick"].marks["tip"]), 0.025
        errors = {"tip from the hole's axis (mm)": (1000 * float(lengths(tip[:2])), 1000 * hole)}
        errors |= {"lean (degrees)": (180 - self._tilt("stick"), 25.0)}
        return errors | self._left_on("stick", "world", "roll")


def _check_lean(stick: Body, pose: np.ndarray) -> Check:
    return {"lean (degrees)": (degrees_between(pose[:3, 2], (0, 0, -1)), 8.0)}


INSERT = Task(
    "roll",
    "stick",
    "tip",
    _script,
    Inserting,
    start=(0.2, 0, 0),
    hand=_TIP_DOWN @ THUMB_UP,
    in_gripper=Goal(
        "tip",
        near("hole", 0, 0, -0.025),
        lambda style: _TIP_DOWN,
        _TIP_DOWN,
        start=(0.17, 0.0, 0.08),
        approach=(0.0, 0.0, 0.07),
        check=_check_lean,
    ),
    lying=turn("y", 90),
    any_side=np.pi,
    top=0.52,
    varies=True,
)
