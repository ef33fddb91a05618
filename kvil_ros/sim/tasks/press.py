"""Press the button of a kettle."""

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.sim.props import CLICK
from kvil_ros.sim.tasks.judge import Check, Judge
from kvil_ros.sim.tasks.performance import POINTING_DOWN, UP, Cue, Performance, any_way
from kvil_ros.sim.tasks.task import Goal, Task, near

_UNDER_SKIN = 0.007  # metres from a fingertip's centre to what it touches
_WATER = 1.2  # kilograms in a kettle that is switched on


def _script(show: Performance, cue: Cue) -> None:
    """Push the button in from above."""
    button = show.aim(cue.master.marks["button"]) + (_UNDER_SKIN - CLICK) * UP
    show.to(button + 0.05 * UP, 1.1, any_way(cue.style, 18) @ show.rotation)
    show.to(button, 0.8, early=0.3)
    show.wait(0.6)
    show.to(button + np.array([0.03, 0, 0.1]), 0.9)


class Pressing(Judge):
    """The button has travelled to its click."""

    _deepest = 0.0

    def watch(self) -> None:
        """Keep the button's deepest travel."""
        self._deepest = max(self._deepest, -float(self._data.joint("button").qpos[0]))

    def verdict(self) -> Check:
        """The task's conditions."""
        return {"button short of its click (mm)": (1000 * max(CLICK - self._deepest, 0.0), 0.0)}


PRESS = Task(
    "kettle",
    HAND,
    "index_tip",
    _script,
    Pressing,
    start=(0.22, 0, 0.08),
    hand=POINTING_DOWN,
    in_gripper=Goal(
        "middle_tip",
        near("button", 0.003, 0, 0.02),
        lambda style: any_way(style, 22) @ POINTING_DOWN,
        POINTING_DOWN,
        start=(0.12, 0.0, 0.08),
        limit=10,
    ),
    master_contents=_WATER,
)
