"""Sweep crumbs into a dustpan with a brush."""

import mujoco
import numpy as np

from kvil_ros.geometry.rigid import pose_from, transform
from kvil_ros.sim.parts import Body, turn
from kvil_ros.sim.props import LIP, LOOSE, add_loose
from kvil_ros.sim.tasks.judge import Check, Judge
from kvil_ros.sim.tasks.performance import THUMB_UP, UP, Cue, Performance
from kvil_ros.sim.tasks.task import Goal, Task, degrees_between, near

CRUMBS, _CRUMB_SIDE, _CRUMB_GRAMS = 10, 0.009, 1.0
SWEPT = 0.16  # metres before the pan's edge


def _script(show: Performance, cue: Cue) -> None:
    """Set the brush down behind the crumbs, push them up the lip, and put it back."""
    edge, side = cue.master.marks["edge"], np.array([0, 0.02 * cue.style, 0])
    behind = show.aim(edge * (1, 1, 0) + (SWEPT, 0, 0)) + side
    show.to(show.place + 0.06 * UP, 0.6)
    show.to(behind + 0.05 * UP, 1.0, turn("y", 3 * np.cos(np.pi * cue.style)), early=0.3)
    show.to(behind, 0.6, early=0.3)
    show.to(behind - (0.2, 0, 0), 1.8)
    show.to(show.place + edge[2] * UP, 0.3, early=0.95)
    show.wait(1.0)
    show.to(show.place + 0.06 * UP, 0.6)
    show.put_back(0.06, early=0.3)


class Sweeping(Judge):
    """The crumbs lie behind the pan's edge."""

    def verdict(self) -> Check:
        """The task's conditions."""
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


def _add_crumbs(
    spec: mujoco.MjSpec, bodies: dict[str, Body], poses: dict[str, np.ndarray], rng: np.random.Generator
) -> None:
    """In two rows before the pan's lip."""
    grid = np.array([(0.03 + 0.02 * (n % 2), 0.016 * (n // 2 - 2), 0) for n in range(CRUMBS)])
    lip = bodies["dustpan"].marks["edge"] * (1, 1, 0) + (LIP, 0, 0)
    places = transform(poses["dustpan"], lip + grid + rng.uniform(-0.002, 0.002, grid.shape) * (1, 1, 0))
    for number, place in enumerate(places):
        add_loose(spec, f"crumb{number}", pose_from(None, place + (0, 0, _CRUMB_SIDE / 2))).add_geom(
            type=mujoco.mjtGeom.mjGEOM_BOX,
            size=[_CRUMB_SIDE / 2] * 3,
            mass=_CRUMB_GRAMS / 1000,
            rgba=(0.85, 0.7, 0.4, 1),
            contype=LOOSE[0],
            conaffinity=LOOSE[1],
            solref=(0.004, 1),
            friction=(0.4, 0, 0),
            priority=2,
        )


def _check_bristles(brush: Body, pose: np.ndarray) -> Check:
    return {"bristles from the edge (degrees)": (degrees_between(pose[:3, 1], (0, 1, 0)), 8.0)}


SWEEP = Task(
    "dustpan",
    "brush",
    "edge",
    _script,
    Sweeping,
    start=(0.35, 0, 0),
    hand=THUMB_UP,
    in_gripper=Goal(
        "edge",
        near("edge", 0, 0, 0.022),
        lambda style: turn("y", 10 + 20 * np.cos(np.pi * style) + 8 * style),
        np.eye(3),
        start=(0.17, 0.0, 0.05),
        slide=(0.0, 0.045, 0.0),
        check=_check_bristles,
    ),
    lying=turn("y", -90),
    populate=_add_crumbs,
    azimuth=-0.6,
)
