"""Stir in a bowl with a spoon."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.sim.parts import turn
from kvil_ros.sim.tasks.judge import Check, Judge
from kvil_ros.sim.tasks.performance import THUMB_UP, UP, Cue, Performance, any_way
from kvil_ros.sim.tasks.task import Task

LAPS = 3
_LAP_TIME, _LAP_RADIUS = 1.3, 0.028  # seconds and metres


def _script(show: Performance, cue: Cue) -> None:
    """Go round just above the bowl's floor, and put the spoon back."""
    centre = show.aim(cue.master.marks["floor"]) + 0.018 * UP
    entry = centre + (_LAP_RADIUS, 0, 0)
    show.to(show.place + 0.12 * UP, 0.8)
    show.to(entry + 0.1 * UP, 1.0, any_way(cue.style, 5), early=0.25)
    show.to(entry, 0.7, early=0.2)
    show.circle(centre, LAPS, _LAP_TIME)
    show.to(entry + 0.1 * UP, 0.7)
    show.put_back(0.12, early=0.2)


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
        """The task's conditions."""
        laps = abs(self._turned) / (2 * np.pi)
        return {f"laps from {LAPS}": (abs(laps - LAPS), 0.49), "bowl's move (mm)": (1000 * self._moved, 2.0)}


STIR = Task(
    "bowl", "spoon", "scoop", _script, Stirring, start=(0.23, 0, 0), hand=THUMB_UP, lying=turn("y", -90), any_side=np.pi
)
