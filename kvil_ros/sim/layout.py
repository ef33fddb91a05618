"""Which instances stand where, and from where the camera looks, in a demonstration or a trial."""

import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.rigid import look_at, pose_from, rotation_from, transform
from kvil_ros.sim.cell import scatter, standing
from kvil_ros.sim.hand import hand
from kvil_ros.sim.objects import OBJECTS, TABLEWARE, stick
from kvil_ros.sim.parts import Body, turn
from kvil_ros.sim.props import as_shown, rests
from kvil_ros.sim.tasks.task import Task

_STICK_LENGTHS, _STICK_GRIP = (0.3, 0.35), 0.08  # metres; it must stand out of the tallest roll
_HAT_GRIP = 80  # degrees from the side of the brim that faces the arm, where the hat would hide the hand


def stream(*purpose: object) -> np.random.Generator:
    """Random numbers for one purpose, so that scans, demonstrations and trials never share an instance."""
    return np.random.default_rng([zlib.crc32(str(word).encode()) for word in purpose])


def instance(name: str, rng: np.random.Generator) -> Body:
    """A new object of that name, or a hand."""
    return hand(rng) if name == HAND else (OBJECTS | TABLEWARE)[name](rng)


def prop(name: str, rng: np.random.Generator) -> Body:
    """A new object, with the marks that whole tasks need."""
    body = stick(rng, rng.uniform(*_STICK_LENGTHS)) if name == "stick" else as_shown(name, instance(name, rng))
    marks = {"grip": np.array([0, 0, _STICK_GRIP])} if name == "stick" else {}
    if name == "hat":
        marks = {"grip": turn("z", -_HAT_GRIP) @ body.marks["grip"]}
    if name == "cup":
        radius, _, height = body.marks["rim"]
        marks = {"foot": np.zeros(3), "grip": np.array([0.6 * radius, 0.6 * radius, 0.65 * height])}
    return replace(body, marks=body.marks | marks)


@dataclass(frozen=True)
class Layout:
    """A scene before anything has moved. Poses are (4, 4), and in the world unless it says otherwise.

    Attributes:
        slave: It has no parts where it is a hand that is yet to come.
        start: The slave's first pose in the master's frame.
        clutter: Poses of small things of random shapes.
        fixtures: Other things that cannot move, by name, each with its pose.
        edges: (2, 2) metres, the table's lowest and highest x and y. None: it does not end.
        extras: Further loose objects, each with its pose. A name is a kind, a space and a number.
        realistic: As for a `Cell`.
    """

    task: Task
    master: Body
    slave: Body
    master_to_world: np.ndarray
    start: np.ndarray
    camera_to_world: np.ndarray
    clutter: list[np.ndarray]
    fixtures: dict[str, tuple[Body, np.ndarray]] = field(default_factory=dict)
    edges: np.ndarray | None = None
    realistic: bool = False
    extras: dict[str, tuple[Body, np.ndarray]] = field(default_factory=dict)

    @property
    def bodies(self) -> dict[str, Body]:
        """The task's objects by name. The hand is none of them."""
        return dict(zip(self.task.objects, (self.master, self.slave))) | {
            name: body for name, (body, _) in self.extras.items()
        }

    @property
    def poses(self) -> dict[str, np.ndarray]:
        """Their poses."""
        poses = dict(zip(self.task.objects, (self.master_to_world, self.master_to_world @ self.start)))
        return poses | {name: pose for name, (_, pose) in self.extras.items()}


def camera_facing(centre: np.ndarray, azimuth: float, elevation: float, distance: float) -> np.ndarray:
    """The (4, 4) pose of an optical frame that looks at (3,) `centre`. Azimuth 0 puts it on the side of +x."""
    direction = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    return look_at(centre + distance * direction, centre)


def in_gripper(task: Task, rng: np.random.Generator, slave: Body | None = None, master: Body | None = None) -> Layout:
    """The slave hovers beside the master, in front of the arm. The camera faces both from across the table.

    The objects are new ones, unless `slave` or `master` is given.
    """
    goal = task.goal
    master, slave = master or instance(task.master, rng), slave or instance(task.slave, rng)
    pose = standing(rng.uniform(0.56, 0.66), rng.uniform(-0.22, -0.08), np.pi / 2 + rng.uniform(-0.3, 0.3))
    first = goal.target(master) + goal.start + rng.uniform(-1, 1, 3) * (0.03, 0.07, 0.025)
    start = goal.pinned(slave, rotation_from(rng.normal(0, 0.1, 3)) @ goal.start_attitude, first)

    in_view = np.vstack([master.points, transform(start, slave.points)])
    centre = transform(pose, (in_view.min(0) + in_view.max(0)) / 2)
    azimuth, elevation = rng.uniform(-0.4, 0.4), rng.uniform(0.4, 0.65)
    distance = max(0.62, 0.2 + 1.25 * np.ptp(in_view[:, 2]), 0.15 + 1.1 * np.ptp(in_view[:, 0]))
    camera = camera_facing(centre, azimuth, elevation, distance * rng.uniform(1.0, 1.12))

    busy = [(pose[:3, 3], 0.26), (transform(pose, first + np.array([0.1, 0, 0])), 0.26), ((0.15, 0.0), 0.3)]
    return Layout(task, master, slave, pose, start, camera, scatter(rng, 6, centre, busy))


def on_table(task: Task, rng: np.random.Generator, slave: Body | None = None, apart: float = 0.0) -> Layout:
    """The objects stand side by side in front of the arm, `apart` metres farther from each other than usual.

    Those that could not be gripped if they lay flat have a stand.
    """
    master = prop(task.master, rng)
    slave = Body([]) if task.slave == HAND else slave or prop(task.slave, rng)
    x, y, height = task.start + rng.uniform(-1, 1, 3) * (0.02, 0.06, 0) + (apart, 0, 0)
    middle = standing(task.distance + rng.uniform(-0.04, 0.04), rng.uniform(-0.06, 0.06), np.pi / 2)
    pose = middle @ standing(0, 0, rng.uniform(-0.25, 0.25)) @ standing(-x / 2, 0)
    start = pose_from(None, (0, 0, height)) @ standing(x, y, rng.uniform(-0.3, 0.3))
    if task.slave == "stick":  # it stands on its tip
        start = start @ pose_from(turn("y", 180), slave.marks["tip"])
    layout = Layout(task, master, slave, pose, start, np.eye(4), [])

    first = (pose @ start)[:3, 3]
    widths = np.vstack([first, *(transform(layout.poses[name], b.points) for name, b in layout.bodies.items())])[:, 1]
    centre = np.array([middle[0, 3], (widths.min() + widths.max()) / 2, 0.42 * task.top])
    azimuth, elevation = task.azimuth + rng.uniform(-0.3, 0.3), rng.uniform(0.45, 0.65)
    distance = max(0.66, 0.22 + 1.25 * task.top, 0.2 + 1.1 * np.ptp(widths)) * rng.uniform(1.0, 1.08)
    busy = [(place, 0.24) for place in (pose[:3, 3], middle[:3, 3], first)] + [((0.0, 0.0), 0.3)]
    return replace(
        layout,
        camera_to_world=camera_facing(centre, azimuth, elevation, distance),
        clutter=scatter(rng, 5, centre, busy),
        fixtures=rests(layout.bodies, layout.poses),
    )
