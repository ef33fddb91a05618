"""A scripted person who shows a task, to the camera or as true tracks."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.hand import hand
from kvil_ros.sim.layout import Layout, draw_layout, instance, stream
from kvil_ros.sim.objects import stick
from kvil_ros.sim.tasks import TASKS
from kvil_ros.tracks import HAND, Tracks

DEMONSTRATIONS = 4  # that `kvil demo` shows
RATE = 15.0  # frames a second
PLACEMENT_ERROR = 0.001  # metres per axis by which the person misses
FIRST_STAMP = 1_700_000_000.0


def ease(share: np.ndarray) -> np.ndarray:
    """How far a person's move has got at a share of its time."""
    share = share.clip(0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


@dataclass(frozen=True)
class Demonstration:
    """`poses` is (T, 4, 4): the slave in the world at each of `time`."""

    layout: Layout
    time: np.ndarray
    poses: np.ndarray
    seed: int

    def frames(self, cameras: np.ndarray | None = None) -> Iterator[Frame]:
        """What the layout's camera sees, rendered one by one; or one that moves through (T, 4, 4) poses."""
        layout, task, rng = self.layout, self.layout.task, stream("look", self.seed)
        bodies = {task.master: layout.master, task.slave: layout.slave}
        carrier = None
        if task.slave != HAND:
            # The person stands behind the table, and holds the slave with the fingertips.
            bodies[HAND] = hand(rng)
            reach = task.start_attitude.T @ rotation_from([0, 0, np.pi / 2]) @ rotation_from([0, -0.4, 0])
            carrier = pose_from(reach, layout.slave.marks["grip"] - reach @ bodies[HAND].points[11])
        with closing(Cell(bodies, layout.clutter, rng)) as cell:
            cell.place(task.master, layout.master_to_world)
            for index, (time, pose) in enumerate(zip(self.time, self.poses)):
                cell.place(task.slave, pose)
                if carrier is not None:
                    cell.place(HAND, pose @ carrier)
                yield cell.capture(layout.camera_to_world if cameras is None else cameras[index], FIRST_STAMP + time)

    def true_tracks(self) -> Tracks:
        """In the camera's frame."""
        layout, to_camera = self.layout, invert(self.layout.camera_to_world)
        master = np.broadcast_to(layout.master_to_world, self.poses.shape)
        points = {
            layout.task.master: transform(to_camera @ master, layout.master.points),
            layout.task.slave: transform(to_camera @ self.poses, layout.slave.points),
        }
        return Tracks(self.time, points)


def _perform(layout: Layout, style: float, rng: np.random.Generator) -> Demonstration:
    task, duration = layout.task, rng.uniform(2.0, 2.6) + 0.8 * (layout.task.approach is not None)
    time = np.arange(0, duration + 0.8, 1 / RATE)
    share = (time - 0.3) / duration
    first = transform(layout.start, layout.slave.marks[task.point])
    goal = task.target(layout.master) + style * np.array(task.slide) + rng.normal(0, PLACEMENT_ERROR, 3)
    via = goal if task.approach is None else goal + task.approach + rng.normal(0, PLACEMENT_ERROR, 3)
    carrying = ease(share if task.approach is None else share / 0.68)
    path = first + np.outer(carrying, via - first) + np.outer(ease((share - 0.62) / 0.38), goal - via)
    path[:, 2] += 0.025 * np.sin(np.pi * carrying)

    final = rotation_from(rng.normal(0, 0.008, 3)) @ task.attitude(style)
    turning = np.outer(carrying**2, rotation_vector_of(final @ layout.start[:3, :3].T))
    poses = [task.pinned(layout.slave, r @ layout.start[:3, :3], p) for r, p in zip(rotation_from(turning), path)]
    return Demonstration(layout, time, layout.master_to_world @ np.array(poses), int(rng.integers(2**31)))


def demonstrations(task_name: str, count: int, seed: int) -> list[Demonstration]:
    """Styles cover their range, as a careful teacher's would, and the master is another one each time.

    The slave stays the same one, as in the paper, except that sticks differ in length.
    """
    task, rng = TASKS[task_name], stream("demonstration", task_name, count, seed)
    styles = rng.permutation(np.linspace(-1, 1, count)) if count > 1 else np.zeros(1)
    slaves = [instance(task.slave, rng)] * count
    if task.slave == "stick":
        slaves = [stick(rng, 0.3 + 0.08 * share) for share in rng.permutation(styles)]
    return [_perform(draw_layout(task, rng, slave), style, rng) for style, slave in zip(styles, slaves)]
