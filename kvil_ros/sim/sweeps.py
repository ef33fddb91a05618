"""A camera moved around one object on the table, as for `kvil scan`."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from kvil_ros.geometry.fit import diameter
from kvil_ros.geometry.rigid import look_at, pose_from, rotation_from
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.cell import Cell, scatter, standing
from kvil_ros.sim.hand import hand
from kvil_ros.sim.parts import Body
from kvil_ros.sim.robots import ROBOTS

SPOT = np.array([0.55, 0.0, 0.0])


def sweep(body: Body, views: int, rng: np.random.Generator, turns: float = 2.0) -> Iterator[Frame]:
    """A spiral from low to high. The frames have poses, as from a camera on a wrist, but no masks.

    The arm, a hand and clutter are in the background, since the network must learn to ignore them.
    """
    size, centre = diameter(body.points), SPOT + (0, 0, body.points[:, 2].max() / 2)
    places = scatter(rng, 8, SPOT, [(SPOT, 0.3), ((0, 0), 0.2)])
    with closing(Cell({"object": body, "hand": hand(rng)}, places[1:], rng, ROBOTS["ur5e"].spec())) as cell:
        cell.place("object", standing(SPOT[0], SPOT[1], rng.uniform(0, 2 * np.pi)))
        away = np.arctan2(*(places[0][1::-1, 3] - SPOT[1::-1]))
        cell.place(
            "hand", pose_from(rotation_from([0, 0, away]), SPOT + (0.45 * np.cos(away), 0.45 * np.sin(away), 0.05))
        )
        cell.data.qpos[:] = rng.uniform((1.2, -2.0, 1.2, -3, -3, -3), (5.0, -1.4, 2.3, 3, 3, 3))
        first = rng.uniform(0, 2 * np.pi)
        for index, share in enumerate(np.linspace(0, 1, views)):
            azimuth, elevation = first + 2 * np.pi * turns * share, 0.15 + 1.05 * share**1.5
            direction = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
            camera = look_at(centre + (0.3 + 0.85 * size) * direction, centre)
            yield replace(cell.capture(camera, index / 10), camera_to_world=camera)
