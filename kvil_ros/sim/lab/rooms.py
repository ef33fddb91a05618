"""Where things lie in a lab: on the teacher's desk, and anywhere within the arm's reach."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.sim.cell import CAMERA, standing
from kvil_ros.sim.lab.things import at_rest, clutter, thing
from kvil_ros.sim.layout import Layout, camera_facing, stream
from kvil_ros.sim.on_table import with_bottle
from kvil_ros.sim.parts import Body
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.task import Task

Rng = np.random.Generator
ROOMS = 4  # of one seed, which the trials visit in turn. Each has its own camera, to be calibrated once
EDGES = np.array([(-0.25, -0.75), (0.95, 0.75)])  # of the table, in metres
_REACH, _BEARING = (0.38, 0.7), 0.8  # metres from the arm's base, and radians to either side
_GAP = 0.06  # metres between any two things, into which an open finger fits
_CLUTTER = 5  # things
_DRAWS = 10_000


@dataclass(frozen=True)
class Pair:
    """A task's objects. `rest` is the slave's (4, 4) pose as it lies on a table, above the origin."""

    master: Body
    slave: Body
    rest: np.ndarray


def draw_pair(task: Task, rng: Rng) -> Pair:
    """New instances."""
    master = thing(task.master, rng)
    if task.slave == HAND:
        return Pair(master, Body([]), np.eye(4))
    slave = thing(task.slave, rng)
    return Pair(master, slave, at_rest(task.slave, slave, task.lying))


def taught_pair(task_name: str, seed: int) -> Pair:
    """The one pair with which a seed's demonstrations are made."""
    return draw_pair(TASKS[task_name], stream("lab objects", task_name, seed))


def robot_camera(seed: int, trial: int) -> np.ndarray:
    """The (4, 4) pose of the camera in a trial's room. It faces the arm from beyond the table."""
    rng = stream("lab camera", seed, trial % ROOMS)
    return camera_facing(
        np.array([0.5, 0, 0.12]), rng.uniform(-0.6, 0.6), rng.uniform(0.55, 0.85), rng.uniform(1.0, 1.2)
    )


def _in_view(points: np.ndarray, camera: np.ndarray) -> bool:
    pixels = CAMERA.project(transform(invert(camera), points))
    return bool(((pixels > 10) & (pixels < (CAMERA.width - 10, CAMERA.height - 10))).all())


def _hides(near: np.ndarray, far: np.ndarray, camera: np.ndarray) -> bool:
    """Whether one of two sets of (P, 3) points covers the middle of the other, as the camera sees them."""
    rays, middle = near - camera[:3, 3], far.mean(0) - camera[:3, 3]
    return bool(((lengths(np.cross(rays, unit(middle))) < 0.02) & (lengths(rays) < lengths(middle))).any())


def _gap(first: np.ndarray, second: np.ndarray) -> float:
    """The least metres between two sets of (P, 3) points, seen from above."""
    return float(KDTree(first[:, :2]).query(second[:, :2])[0].min())


def _working_side(task: Task, master: np.ndarray) -> np.ndarray:
    """(P, 3) points on the table that the task passes over, for the master's (4, 4) pose. A round one has none."""
    if task.any_side or task.slave == HAND:
        return master[None, :3, 3]
    x, y = np.meshgrid(np.linspace(0, task.start[0] - 0.05, 8), np.linspace(-0.08, 0.08, 4))
    return transform(master, np.c_[x.ravel(), y.ravel(), 0 * x.ravel()])


def with_clutter(layout: Layout, kept_free: np.ndarray, gap: float, rng: Rng) -> Layout:
    """Add things round the objects, `gap` metres clear of them and of (P, 3) points, and not right in front of them."""
    objects = [transform(layout.poses[name], body.points) for name, body in layout.bodies.items()]
    taken, fixtures = np.vstack([*objects, kept_free]), dict(layout.fixtures)
    for number, body in enumerate(clutter(_CLUTTER, rng)):
        for x, y, heading in rng.uniform((0.2, -0.55, 0), (0.85, 0.55, 2 * np.pi), (50, 3)):
            points = transform(pose := standing(x, y, heading), body.points)
            if _gap(taken, points) > gap and not any(_hides(points, one, layout.camera_to_world) for one in objects):
                fixtures[f"clutter{number}"], taken = (body, pose), np.vstack([taken, points])
                break
    return replace(layout, fixtures=fixtures)


def _anywhere(rng: Rng) -> np.ndarray:
    """A (4, 4) pose on the table within the arm's reach, at any heading."""
    radius, bearing = rng.uniform(*_REACH), rng.uniform(-_BEARING, _BEARING)
    return standing(radius * np.cos(bearing), radius * np.sin(bearing), rng.uniform(0, 2 * np.pi))


def _can_be_done(layout: Layout, gap: float) -> bool:
    """Whether the objects are in view and `gap` metres apart, and the place of the task is in reach and free."""
    task, camera = layout.task, layout.camera_to_world
    objects = [transform(layout.poses[name], body.points) for name, body in layout.bodies.items()]
    side = _working_side(task, layout.master_to_world)
    distances = lengths(side[:, :2])
    if distances.min() < _REACH[0] - 0.08 or distances.max() > _REACH[1] + 0.08:
        return False
    if not _in_view(np.vstack([*objects, side]), camera):
        return False
    if len(objects) == 1:
        return True
    is_hidden = _hides(objects[0], objects[1], camera) or _hides(objects[1], objects[0], camera)
    return _gap(objects[0], objects[1]) > gap and _gap(side, objects[1]) > _GAP and not is_hidden


def trial_layout(task_name: str, seed: int, trial: int, bottle: bool = False) -> Layout:
    """The scene of one trial. Every third has the demonstrated objects, and the rest have other instances.

    With a `bottle`, that stands between the two objects.
    """
    task, rng = TASKS[task_name], stream("lab trial", task_name, seed, trial, bottle)
    pair = taught_pair(task_name, seed) if trial % 3 == 0 else draw_pair(task, rng)
    camera = robot_camera(seed, trial)
    for _ in range(_DRAWS):
        master = _anywhere(rng)
        start = invert(master) @ _anywhere(rng) @ pair.rest
        layout = Layout(task, pair.master, pair.slave, master, start, camera, [], edges=EDGES, realistic=True)
        if _can_be_done(layout, 0.08 + 2 * _GAP if bottle else _GAP):
            break
    kept_free = np.vstack([_working_side(task, master), np.zeros((1, 3))])
    if bottle:
        layout = with_bottle(layout, rng)
        kept_free = np.vstack([kept_free, transform(layout.fixtures["bottle"][1], layout.fixtures["bottle"][0].points)])
    return with_clutter(layout, kept_free, _GAP, rng)
