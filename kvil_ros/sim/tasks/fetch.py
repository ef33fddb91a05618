"""Pull a tissue out of its box."""

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.rigid import transform
from kvil_ros.sim.parts import turn
from kvil_ros.sim.props import box_and_tissue
from kvil_ros.sim.tasks.judge import Check, Judge
from kvil_ros.sim.tasks.performance import POINTING_DOWN, UP, Cue, Performance, any_way
from kvil_ros.sim.tasks.task import Goal, Task, near


def _script(show: Performance, cue: Cue) -> None:
    """Pinch the tissue, and pull it up."""
    tissue = show.aim(cue.master.marks["tissue"]) - 0.016 * UP
    show.to(tissue + 0.04 * UP, 1.1, any_way(cue.style, 18) @ show.rotation)
    show.to(tissue, 0.7, early=0.3)
    show.closes_at = show.seconds - 0.3
    show.wait(0.7)
    show.to(tissue + 0.13 * UP, 1.1)


class Fetching(Judge):
    """The tissue is clear of the box, and in the gripper."""

    def verdict(self) -> Check:
        """The task's conditions."""
        tail = box_and_tissue(self._bodies["tissue_box"])[1].parts[1].geoms[0]
        bottom = transform(self._pose("tissue"), np.array(tail["pos"]) - (0, 0, tail["size"][2]))[2]
        top = self._pose("tissue_box")[2, 3] + tail["pos"][2] + tail["size"][2]
        return {
            "tissue still in the box (mm)": (1000 * max(float(top - bottom), 0.0), 0.0),
            "tissue not in the gripper alone": (float(self._touches("tissue") != {"base"}), 0.0),
        }


FETCH = Task(
    "tissue_box",
    HAND,
    "pinch",
    _script,
    Fetching,
    start=(0.15, 0, 0.08),
    hand=turn("x", 65),
    in_gripper=Goal(
        "index_tip",
        near("tissue", 0.003, 0, 0.022),
        lambda style: any_way(style, 22) @ POINTING_DOWN,
        POINTING_DOWN,
        start=(0.12, 0.0, 0.08),
    ),
    pulls_out=box_and_tissue,
    load="tissue",
)
