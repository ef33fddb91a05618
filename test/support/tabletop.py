"""A rendered demonstration in which the object stands free at first."""

from contextlib import closing
from functools import cache

import numpy as np

from kvil_ros.geometry.rigid import look_at, pose_from, rotation_from
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.sim.cell import Cell, standing
from kvil_ros.sim.hand import hand
from kvil_ros.sim.layout import stream
from kvil_ros.sim.parts import Body, blob, block, lathe

EYE = look_at(np.array([0.5, -0.7, 0.5]), np.array([0.5, 0.0, 0.08]))


def written(frames, folder):
    folder.mkdir()
    write_frames(frames, folder)
    return folder


@cache
def can_and_bowls():
    dots = [
        blob((0.035 * np.cos(a), 0.035 * np.sin(a), 0.055 + 0.02 * np.sin(3 * a)), (0.008,) * 3, (0, 0, 0.1))
        for a in np.arange(0, 6, 0.6)
    ]
    can = Body([lathe([(0.036, 0), (0.036, 0.11)], (0.2, 0.7, 0.9), 200), *dots], {})
    bowl = Body([lathe([(0.04, 0), (0.07, 0.06)], (0.2, 0.8, 0.3), 200, wall=0.005)], {})
    return can, bowl, Body([block((0, 0, 0.03), (0.1, 0.1, 0.06), (0.7, 0.2, 0.8), 100)], {})


def put_back(folder, goal_y, first=0):
    """A can stands, is taken to `goal_y` while it spins, and is put back. A bowl and a box stand at y = 0.11, -0.11."""
    (can, bowl, box), rng = can_and_bowls(), stream("put back")
    shares = np.sin(np.linspace(0, np.pi, 18)) ** 2
    poses = [pose_from(rotation_from([0, 0, s]), (0.68 - 0.3 * s, goal_y * s, 0.1 * s**0.5)) for s in [0, 0, *shares]]
    with closing(Cell({"can": can, "bowl": bowl, "box": box, "hand": hand(rng)}, [], rng)) as cell:
        cell.place("bowl", standing(0.38, 0.11))
        cell.place("box", standing(0.38, -0.11))
        frames = []
        for index, pose in enumerate(poses):
            cell.place("can", pose)
            cell.place("hand", pose_from(None, pose[:3, 3] + (0.19 + 0.6 * (index < 2), 0.01, 0.12)))
            frames.append(cell.capture(EYE, index / 8))
    return written(frames[first:], folder), np.array(poses[first:])
