"""One demonstration by a scripted person, as the camera sees it or as true tracks."""

from collections.abc import Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from kvil_ros.documents.tracks import HAND, Tracks
from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.layout import Layout
from kvil_ros.sim.parts import Body

FIRST_STAMP = 1_700_000_000.0
_OUT_OF_SIGHT = pose_from(None, (0, 0, -5))


@dataclass(frozen=True)
class HandMotion:
    """The person's hand through a demonstration.

    Attributes:
        postures: The hand's shapes, from open to closed.
        to_slave: Its pose in the slave's frame: (T, 4, 4), or (4, 4) if it never lets go.
        chosen: (T,) indices into `postures`. None: it keeps the first, and is no part of the true tracks.
    """

    postures: list[Body]
    to_slave: np.ndarray
    chosen: np.ndarray | None = None


@dataclass(frozen=True)
class Demonstration:
    """What is where at each moment.

    Attributes:
        time: (T,) seconds.
        poses: (T, 4, 4), of the slave in the world.
        look: Random numbers for the room and the camera's noise. They are copied, so each rendering is the same.
        hand: None where the slave is a hand that keeps its posture.
        props: Other things that move, by name, each with its (T, 4, 4) poses in the world.
    """

    layout: Layout
    time: np.ndarray
    poses: np.ndarray
    look: np.random.Generator
    hand: HandMotion | None = None
    props: dict[str, tuple[Body, np.ndarray]] = field(default_factory=dict)

    def _scene(self) -> dict[str, tuple[Body, np.ndarray]]:
        """Everything that is drawn, with its (4, 4) pose or its (T, 4, 4) poses in the world."""
        layout, task = self.layout, self.layout.task
        master = task.pulls_out(layout.master)[0] if task.load in self.props and task.pulls_out else layout.master
        scene = {task.master: (master, layout.master_to_world)}
        if layout.slave.parts:
            scene[task.slave] = layout.slave, self.poses
        scene |= self.props | layout.fixtures
        if self.hand is not None:
            chosen = np.zeros(len(self.time), int) if self.hand.chosen is None else self.hand.chosen
            for number, posture in enumerate(self.hand.postures):
                is_shown = (chosen == number)[:, None, None]
                scene[f"hand{number}"] = posture, np.where(is_shown, self.poses @ self.hand.to_slave, _OUT_OF_SIGHT)
        return scene

    def frames(self, cameras: np.ndarray | None = None) -> Iterator[Frame]:
        """What the layout's camera sees, rendered one by one; or one that moves through (T, 4, 4) poses."""
        layout, scene = self.layout, self._scene()
        bodies = {name: body for name, (body, _) in scene.items()}
        with closing(Cell(bodies, layout.clutter, deepcopy(self.look), None, layout.edges, layout.realistic)) as cell:
            for index, time in enumerate(self.time):
                for name, (_, poses) in scene.items():
                    cell.place(name, poses if poses.ndim == 2 else poses[index])
                yield cell.capture(layout.camera_to_world if cameras is None else cameras[index], FIRST_STAMP + time)

    def true_tracks(self) -> Tracks:
        """The points of the master, the slave and a hand that comes and goes, in the camera's frame."""
        layout, task, to_camera = self.layout, self.layout.task, invert(self.layout.camera_to_world)
        master = np.broadcast_to(layout.master_to_world, self.poses.shape)
        points = {task.master: transform(to_camera @ master, layout.master.points)}
        if layout.slave.parts:
            points[task.slave] = transform(to_camera @ self.poses, layout.slave.points)
        if self.hand is not None and self.hand.chosen is not None:
            landmarks = np.array([posture.points for posture in self.hand.postures])[self.hand.chosen]
            points[HAND] = transform(to_camera @ self.poses @ self.hand.to_slave, landmarks)
        return Tracks(self.time, points)
