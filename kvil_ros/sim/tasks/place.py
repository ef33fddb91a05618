"""Set a cup on a saucer."""

import numpy as np

from kvil_ros.sim.parts import turn
from kvil_ros.sim.tasks.judge import UPRIGHT, Check, Judge
from kvil_ros.sim.tasks.performance import THUMB_UP, UP, Cue, Performance
from kvil_ros.sim.tasks.task import Task


def _script(show: Performance, cue: Cue) -> None:
    """Set the cup on the saucer."""
    well = show.aim(cue.master.marks["well"])
    show.to(show.place + 0.08 * UP, 0.8)
    show.to(well + 0.07 * UP, 1.2, turn("z", 20 * cue.style) @ show.rotation, early=0.4)
    show.to(well, 0.9, early=0.35)


class Placing(Judge):
    """Each cup stands on a saucer."""

    def verdict(self) -> Check:
        """The task's conditions."""
        errors: Check = {}
        for cup in (name for name in self._bodies if name.startswith("cup")):
            saucer = min((name for name in self._touches(cup) if name.startswith("saucer")), default="saucer")
            errors |= self._left_on(cup, saucer) | {f"{cup}'s tilt (degrees)": (self._tilt(cup), UPRIGHT)}
        return errors


PLACE = Task("saucer", "cup", "foot", _script, Placing, start=(0.25, 0, 0), hand=THUMB_UP, any_side=np.pi, varies=True)
