"""The eight whole tasks, and where their objects stand."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.geometry.rigid import look_at, pose_from, transform
from kvil_ros.sim import judge as judges
from kvil_ros.sim import performance as scripts
from kvil_ros.sim.cell import scatter, standing
from kvil_ros.sim.layout import instance
from kvil_ros.sim.objects import stick
from kvil_ros.sim.parts import Body
from kvil_ros.sim.props import HAT_STAND, as_shown
from kvil_ros.sim.tasks import turn
from kvil_ros.tracks import HAND

_POINTING_DOWN = turn("xy", 45, -35)  # a hand with its back to the camera
_THUMB_UP = turn("xz", 70, 35)  # a left hand that comes from the arm's side, with its back to the camera
_OVER = turn("y", 180)
_STICK_LENGTHS, _STICK_GRIP = (0.3, 0.35), 0.08  # metres; it must stand out of the tallest roll
_HAT_GRIP = 80  # degrees from the side of the brim that faces the arm, where the hat would hide the hand
_CLUTTER = 5  # things


@dataclass(frozen=True)
class WholeTask:
    """What is shown, and how a result is judged.

    Attributes:
        point: The slave's mark that the `script` moves.
        start: Where the slave's origin usually is at first, in the master's frame. A hand's is from the master's top.
        hand: The (3, 3) rotation of the hand, in the slave's frame at the start.
        top: Metres above the table that the camera must see.
        distance: Metres from the arm's base to the objects.
        varies: Whether each demonstration has another slave.
        level: Whether the arm waits with its wrist flipped and its gripper level, as a grasp from the side needs.
        azimuth: Radians by which the camera stands to the side. A flat thing in a hand is lost when seen edge-on.
    """

    master: str
    slave: str
    point: str
    script: Callable[[scripts.Performance, scripts.Cue], None]
    judge: type[judges.Judge]
    start: tuple[float, float, float]
    hand: np.ndarray
    top: float = 0.4
    distance: float = 0.54
    varies: bool = False
    level: bool = False
    azimuth: float = 0.0

    @property
    def objects(self) -> list[str]:
        """Those that stand on the table."""
        return [name for name in (self.master, self.slave) if name != HAND]


WHOLE_TASKS = {
    "press": WholeTask("kettle", HAND, "index_tip", scripts.press, judges.Pressing, (0.22, 0, 0.08), _POINTING_DOWN),
    "fetch": WholeTask("tissue_box", HAND, "pinch", scripts.fetch, judges.Fetching, (0.15, 0, 0.08), turn("x", 65)),
    "pour": WholeTask("cup", "kettle", "spout", scripts.pour, judges.Pouring, (0.27, 0, 0), _THUMB_UP),
    "hang": WholeTask(
        "rack",
        "hat",
        "crown",
        scripts.hang,
        judges.Hanging,
        (0.44, 0, HAT_STAND),
        turn("xz", 20, 10),
        0.58,
        0.78,
        level=True,
    ),
    "insert": WholeTask(
        "roll", "stick", "tip", scripts.insert, judges.Inserting, (0.2, 0, 0), _OVER @ _THUMB_UP, 0.52, varies=True
    ),
    "sweep": WholeTask(
        "dustpan", "brush", "edge", scripts.sweep, judges.Sweeping, (0.35, 0, 0), _THUMB_UP, azimuth=-0.6
    ),
    "place": WholeTask("saucer", "cup", "foot", scripts.place, judges.Placing, (0.25, 0, 0), _THUMB_UP, varies=True),
    "stir": WholeTask("bowl", "spoon", "scoop", scripts.stir, judges.Stirring, (0.23, 0, 0), _THUMB_UP),
}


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
class Setting:
    """The `bodies` on the table with their `poses`, the camera and the clutter, all in the world."""

    task: WholeTask
    bodies: dict[str, Body]
    poses: dict[str, np.ndarray]
    camera_to_world: np.ndarray
    clutter: list[np.ndarray]


def draw_setting(task: WholeTask, rng: np.random.Generator, slave: Body | None = None, apart: float = 0.0) -> Setting:
    """The objects stand side by side in front of the arm, `apart` metres farther from each other than usual."""
    bodies = {name: slave if slave and name == task.slave else prop(name, rng) for name in task.objects}
    x, y, height = task.start + rng.uniform(-1, 1, 3) * (0.02, 0.06, 0) + (apart, 0, 0)
    middle = standing(task.distance + rng.uniform(-0.04, 0.04), rng.uniform(-0.06, 0.06), np.pi / 2)
    master = middle @ standing(0, 0, rng.uniform(-0.25, 0.25)) @ standing(-x / 2, 0)
    start = master @ pose_from(None, (0, 0, height)) @ standing(x, y, rng.uniform(-0.3, 0.3))
    if task.slave == "stick":  # it stands on its tip
        start = start @ pose_from(_OVER, bodies["stick"].marks["tip"])
    poses = dict(zip(task.objects, (master, start)))

    widths = np.vstack([transform(poses[name], body.points) for name, body in bodies.items()] + [start[:3, 3]])[:, 1]
    centre = np.array([middle[0, 3], (widths.min() + widths.max()) / 2, 0.42 * task.top])
    azimuth, elevation = task.azimuth + rng.uniform(-0.3, 0.3), rng.uniform(0.45, 0.65)
    distance = max(0.66, 0.22 + 1.25 * task.top, 0.2 + 1.1 * np.ptp(widths)) * rng.uniform(1.0, 1.08)
    direction = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])

    busy = [(pose[:3, 3], 0.24) for pose in (master, middle, start)] + [((0.0, 0.0), 0.3)]
    camera = look_at(centre + distance * direction, centre)
    return Setting(task, bodies, poses, camera, scatter(rng, _CLUTTER, centre, busy))
