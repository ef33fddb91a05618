"""Which instances stand where, and from where the camera looks, in a demonstration or a trial."""

import zlib
from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.rigid import look_at, rotation_from, transform
from kvil_ros.sim.cell import scatter, standing
from kvil_ros.sim.hand import hand
from kvil_ros.sim.objects import OBJECTS, TABLEWARE
from kvil_ros.sim.parts import Body
from kvil_ros.sim.tasks import Task
from kvil_ros.tracks import HAND


def stream(*purpose: object) -> np.random.Generator:
    """Random numbers for one purpose, so that scans, demonstrations and trials never share an instance."""
    return np.random.default_rng([zlib.crc32(str(word).encode()) for word in purpose])


def instance(name: str, rng: np.random.Generator) -> Body:
    """A new object of that name, or a hand."""
    return hand(rng) if name == HAND else (OBJECTS | TABLEWARE)[name](rng)


@dataclass(frozen=True)
class Layout:
    """Poses are in the world, except `start`: the slave's first pose in the master's frame."""

    task: Task
    master: Body
    slave: Body
    master_to_world: np.ndarray
    start: np.ndarray
    camera_to_world: np.ndarray
    clutter: list[np.ndarray]


def draw_layout(task: Task, rng: np.random.Generator, slave: Body | None = None, master: Body | None = None) -> Layout:
    """The master stands in front of the arm, and the camera faces both from across the table."""
    master, slave = master or instance(task.master, rng), slave or instance(task.slave, rng)
    pose = standing(rng.uniform(0.56, 0.66), rng.uniform(-0.22, -0.08), np.pi / 2 + rng.uniform(-0.3, 0.3))
    target = task.target(master)
    first = target + task.start + rng.uniform(-1, 1, 3) * (0.03, 0.07, 0.025)
    start = task.pinned(slave, rotation_from(rng.normal(0, 0.1, 3)) @ task.start_attitude, first)

    in_view = np.vstack([master.points, transform(start, slave.points)])
    centre = transform(pose, (in_view.min(0) + in_view.max(0)) / 2)
    azimuth, elevation = rng.uniform(-0.4, 0.4), rng.uniform(0.4, 0.65)
    distance = max(0.62, 0.2 + np.ptp(in_view, axis=0) @ (0.0, 0.0, 1.25), 0.15 + 1.1 * np.ptp(in_view[:, 0]))
    direction = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    camera = look_at(centre + distance * rng.uniform(1.0, 1.12) * direction, centre)

    busy = [(pose[:3, 3], 0.26), (transform(pose, first + np.array([0.1, 0, 0])), 0.26), ((0.15, 0.0), 0.3)]
    return Layout(task, master, slave, pose, start, camera, scatter(rng, 6, centre, busy))
