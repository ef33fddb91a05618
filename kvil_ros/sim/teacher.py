"""A scripted person who shows a task: from the first touch to the last, or as the paper's one motion."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.sim.demonstration import Demonstration, HandMotion
from kvil_ros.sim.hand import FIST, OPEN, PINCH, POINTING, Curls, hand
from kvil_ros.sim.layout import Layout, in_gripper, instance, on_table, prop, stream
from kvil_ros.sim.objects import stick
from kvil_ros.sim.parts import Body
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.performance import PLACEMENT_ERROR, Cue, Performance, ease

DEMONSTRATIONS = 4  # that `kvil demo` shows
RATE = 15.0  # frames a second
_GRASPING = [6, 7, 8, 10, 11, 12, 5, 9]  # the hand's landmarks that lie round what it holds
_POSTURES = 4  # in which a closing hand is drawn
_CLOSING = 0.3  # seconds


def styles(count: int, rng: np.random.Generator) -> np.ndarray:
    """(count,) values from -1 to 1, which cover what a task leaves free, as a careful teacher's would."""
    return rng.permutation(np.linspace(-1, 1, count)) if count > 1 else np.zeros(1)


def _look(rng: np.random.Generator) -> np.random.Generator:
    return stream("look", int(rng.integers(2**31)))


def _reach_goal(layout: Layout, style: float, rng: np.random.Generator) -> Demonstration:
    """One motion to the task's `Goal`, by way of its approach point if it has one."""
    goal = layout.task.goal
    duration = rng.uniform(2.0, 2.6) + (0.0 if goal.approach is None else 0.8)
    time = np.arange(0, duration + 0.8, 1 / RATE)
    share = (time - 0.3) / duration
    first = transform(layout.start, layout.slave.marks[goal.point])
    last = goal.target(layout.master) + style * np.array(goal.slide) + rng.normal(0, PLACEMENT_ERROR, 3)
    via = last if goal.approach is None else last + goal.approach + rng.normal(0, PLACEMENT_ERROR, 3)
    carrying = ease(share if goal.approach is None else share / 0.68)
    path = first + np.outer(carrying, via - first) + np.outer(ease((share - 0.62) / 0.38), last - via)
    path[:, 2] += 0.025 * np.sin(np.pi * carrying)

    final = rotation_from(rng.normal(0, 0.008, 3)) @ goal.attitude(style)
    turning = np.outer(carrying**2, rotation_vector_of(final @ layout.start[:3, :3].T))
    poses = [goal.pinned(layout.slave, r @ layout.start[:3, :3], p) for r, p in zip(rotation_from(turning), path)]

    look, holding = _look(rng), None
    if layout.task.slave != HAND:  # the person stands behind the table, and holds the slave with the fingertips
        posture = hand(look)
        reach = goal.start_attitude.T @ rotation_from([0, 0, np.pi / 2]) @ rotation_from([0, -0.4, 0])
        holding = HandMotion([posture], pose_from(reach, layout.slave.marks["grip"] - reach @ posture.points[11]))
    return Demonstration(layout, time, layout.master_to_world @ np.array(poses), look, holding)


def demonstrations(task_name: str, count: int, seed: int) -> list[Demonstration]:
    """Of the paper's form of a task, in which the slave is held from the start.

    The master is another one each time. The slave stays the same, as in the paper, except that sticks differ in length.
    """
    task, rng = TASKS[task_name], stream("demonstration", task_name, count, seed)
    chosen = styles(count, rng)
    slaves = [instance(task.slave, rng)] * count
    if task.slave == "stick":
        slaves = [stick(rng, 0.3 + 0.08 * share) for share in rng.permutation(chosen)]
    return [_reach_goal(in_gripper(task, rng, slave), style, rng) for style, slave in zip(chosen, slaves)]


def _closing_hand(rng: np.random.Generator, first: Curls, last: Curls, left: bool) -> list[Body]:
    """One person's hand in a few postures, from `first` to `last`."""
    return [hand(deepcopy(rng), left, tuple(curls)) for curls in np.linspace(first, last, _POSTURES)]


def _posture_at(closed: np.ndarray) -> np.ndarray:
    """(T,) indices into a `_closing_hand`, for (T,) shares from 0 (open) to 1."""
    return np.rint(closed.clip(0, 1) * (_POSTURES - 1)).astype(int)


@dataclass(frozen=True)
class Manner:
    """How a person goes about a whole task.

    Attributes:
        rate: Frames a second.
        reach, reaching: The (3,) metres in the hand's frame from where it comes, and the seconds that this takes.
        idle: Seconds before and after.
        unsteadiness: Metres by which the hand wanders sideways, as a standard deviation.
        leaves: Whether a hand that does the task itself goes back to where it came from.
    """

    rate: float = RATE
    reach: tuple[float, float, float] = (0.1, 0.0, 0.04)
    reaching: float = 0.6
    idle: float = 0.2
    unsteadiness: float = 0.0
    leaves: bool = False


def _carry(layout: Layout, style: float, rng: np.random.Generator, manner: Manner) -> Demonstration:
    """The hand comes, closes on the slave, does the task with it, opens and leaves."""
    task, postures = layout.task, _closing_hand(rng, OPEN, FIST, left=True)
    show = Performance(layout.start, layout.slave.marks[task.point], rng, manner.unsteadiness)
    task.script(show, Cue(layout.master, layout.slave, style))

    lead = manner.idle + manner.reaching + _CLOSING
    time = np.arange(-lead, show.seconds + lead, 1 / manner.rate)
    outside = np.maximum(-time, time - show.seconds)  # seconds from the carrying
    grip = pose_from(task.hand, layout.slave.marks["grip"] - task.hand @ postures[-1].points[_GRASPING].mean(0))
    away = pose_from(None, np.outer(ease((outside - _CLOSING) / manner.reaching), manner.reach))
    motion = HandMotion(postures, grip @ away, _posture_at(1 - outside / _CLOSING))
    return Demonstration(layout, time + lead, layout.master_to_world @ show.poses(time), _look(rng), motion)


def _use_hand(layout: Layout, style: float, rng: np.random.Generator, manner: Manner) -> Demonstration:
    """The hand does the task itself, with a finger or a pinch."""
    task, master, to_world = layout.task, layout.master, layout.master_to_world
    first_curls, last_curls = (OPEN, PINCH) if task.pulls_out else (POINTING, POINTING)
    postures = _closing_hand(rng, first_curls, last_curls, left=False)
    point = postures[-1].points[[4, 8] if task.pulls_out else [8]].mean(0)
    first = task.start + rng.uniform(-1, 1, 3) * (0.02, 0.06, 0.02) + (0, 0, master.points[:, 2].max())
    first += np.subtract(manner.reach, Manner.reach)
    show = Performance(pose_from(task.hand, first - task.hand @ point), point, rng, manner.unsteadiness)
    task.script(show, Cue(master, postures[-1], style))
    if manner.leaves:
        show.to(first, manner.reaching)

    time = np.arange(-2 * manner.idle, show.seconds + manner.idle, 1 / manner.rate)
    poses, closed, props = to_world @ show.poses(time), (time - show.closes_at) / _CLOSING, {}
    if task.pulls_out:
        pinching = poses[np.searchsorted(time, show.closes_at + _CLOSING)]
        pulled = np.where(closed[:, None, None] > 1, poses @ invert(pinching) @ to_world, to_world)
        props[task.load] = task.pulls_out(master)[1], pulled
    motion = HandMotion(postures, np.eye(4), _posture_at(closed))
    return Demonstration(layout, time - time[0], poses, _look(rng), motion, props)


def perform(layout: Layout, style: float, rng: np.random.Generator, manner: Manner) -> Demonstration:
    """Show a layout's task from the first touch to the last."""
    return (_use_hand if layout.task.slave == HAND else _carry)(layout, style, rng, manner)


def whole_demonstrations(task_name: str, count: int, seed: int) -> list[Demonstration]:
    """Of a task from the first touch to the last. The master is another one each time."""
    task, rng = TASKS[task_name], stream("whole demonstration", task_name, count, seed)
    chosen = styles(count, rng)
    slave = None if task.varies or task.slave == HAND else prop(task.slave, rng)
    return [perform(on_table(task, rng, slave), style, rng, Manner()) for style in chosen]
