"""Hang a hat on the peg of a rack."""

import numpy as np

from kvil_ros.geometry.rigid import transform
from kvil_ros.sim.parts import Body, turn
from kvil_ros.sim.props import HAT_STAND
from kvil_ros.sim.tasks.judge import Check, Judge
from kvil_ros.sim.tasks.performance import UP, Cue, Performance, any_way
from kvil_ros.sim.tasks.task import Goal, Task, degrees_between, near

_HANGING_TIME = 2.0  # seconds
_ALONG_THE_PEG = turn("y", 55)  # of the hat


def _script(show: Performance, cue: Cue) -> None:
    """Lift the hat, and slip it over the peg."""
    attitude, along = any_way(cue.style, 10) @ turn("y", 35), np.array([np.cos(0.61), 0, np.sin(0.61)])
    crown = show.aim(cue.master.marks["peg"]) + 0.005 * attitude[:, 2]
    before = crown + 0.12 * along + 0.02 * UP
    show.to(show.place + max(0.15, before[2] - show.place[2] - 0.05) * UP, 0.9)
    show.to(np.r_[before[:2], show.place[2]], 1.0, early=0.2)
    show.to(before, 0.9, attitude, early=0.35)
    show.to(crown + 0.015 * UP, 1.0, early=0.2)
    show.to(crown, 0.5, early=0.3)


class Hanging(Judge):
    """The hat hangs on the rack, some time after it was let go."""

    settling_time = _HANGING_TIME
    _held_at = 0.0

    def watch(self) -> None:
        """Keep the last time at which the gripper touched the hat."""
        if "base" in self._touches("hat"):
            self._held_at = self._data.time

    def verdict(self) -> Check:
        """The task's conditions."""
        lowest = transform(self._pose("hat"), self._bodies["hat"].points)[:, 2].min()
        errors = {"hat too low to hang (mm)": (1000 * max(0.05 - float(lowest), 0.0), 0.0)}
        errors |= {"time still to hang (s)": (max(self._held_at + _HANGING_TIME - self._data.time, 0.0), 0.0)}
        return errors | self._left_on("hat", "rack")


def _check_axis(hat: Body, pose: np.ndarray) -> Check:
    return {"crown from the peg's axis (degrees)": (degrees_between(pose[:3, 2], _ALONG_THE_PEG[:, 2]), 40.0)}


HANG = Task(
    "rack",
    "hat",
    "crown",
    _script,
    Hanging,
    start=(0.44, 0, HAT_STAND),
    hand=turn("xz", 20, 10),
    in_gripper=Goal(
        "crown",
        near("peg", 0.025, 0, 0.017),
        lambda style: any_way(style, 22) @ _ALONG_THE_PEG,
        _ALONG_THE_PEG,
        start=(0.24, 0.0, 0.0),
        approach=(0.1, 0.0, 0.07),
        check=_check_axis,
    ),
    top=0.58,
    distance=0.78,
    level=True,
)
