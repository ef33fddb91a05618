"""A trial of a whole task: the arm has an empty gripper, and the objects are on the table."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform, unit
from kvil_ros.sim import props
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.franka_hand import FrankaHand, arm_with_hand
from kvil_ros.sim.gauge import Gauge
from kvil_ros.sim.hand import hand
from kvil_ros.sim.layout import Layout, on_table, stream
from kvil_ros.sim.objects import bottle
from kvil_ros.sim.parts import turn
from kvil_ros.sim.robotiq import Robotiq, arm_with_gripper
from kvil_ros.sim.robots import ROBOTS
from kvil_ros.sim.sensing import SensingArm
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.judge import Check
from kvil_ros.sim.trial import Trial

HARDEST_HIT = 20.0  # newtons
OUTSIDE = (0.0, 0.0, 5.0)  # where props wait
_BEYOND_THE_OBJECTS = (0.3, 0.15), (0.05, 0.05)  # metres in x and y, at which a small table begins and ends
_HOME = pose_from(turn("xy", 180, -25), (0.25, 0.0, 0.52))  # of the flange, which points down and ahead
_LEVEL_HOME, _FLIPPED = pose_from(turn("y", 90), (0.36, 0.0, 0.55)), (2.8, -1.9, 2.0, -0.1, 1.57, 0.0)
# Of the FR3's fingertips. Its elbow cannot bend as far as a UR's.
_FRANKA_HOME, _FRANKA_LEVEL_HOME = (
    pose_from(turn("xy", 180, -25), (0.38, 0.0, 0.45)),
    pose_from(turn("y", 90) @ turn("z", 90), (0.62, 0.0, 0.6)),
)
_FRANKA_READY = (0.0, -0.785, 0.0, -2.356, 0.0, 1.571, 0.785)  # radians: the posture in which its driver starts
_ROOM_FOR_A_BOTTLE = 0.17  # metres
_SETTLING_STEPS = 150  # in which the objects come to rest, before the trial begins
_WATCH_PERIOD = 10  # steps
_SENSOR_NOISE, _SENSOR_BIAS = 0.3, 2.0  # newtons per axis


def _with_edges(layout: Layout) -> Layout:
    """The table ends just beyond the objects, and the clutter that stood farther out is gone."""
    points = np.vstack([transform(layout.poses[name], body.points) for name, body in layout.bodies.items()])[:, :2]
    edges = np.array([points.min(0) - _BEYOND_THE_OBJECTS[0], points.max(0) + _BEYOND_THE_OBJECTS[1]])
    clutter = [pose for pose in layout.clutter if ((pose[:2, 3] > edges[0]) & (pose[:2, 3] < edges[1])).all()]
    return replace(layout, clutter=clutter, edges=edges)


def with_bottle(layout: Layout, rng: np.random.Generator) -> Layout:
    """A bottle stands in the middle of the gap between the two objects."""
    master, slave = (transform(layout.poses[name], body.points) for name, body in layout.bodies.items())
    along = unit((slave.mean(0) - master.mean(0)) * (1, 1, 0))
    between = (master[(master @ along).argmax()] + slave[(slave @ along).argmin()]) / 2 - master.mean(0)
    place = (master.mean(0) + (between @ along) * along) * (1, 1, 0)
    return replace(layout, fixtures=layout.fixtures | {"bottle": (bottle(rng), pose_from(None, place))})


class TableTrial(Trial):
    """Loose objects, a gripper that holds by friction, and physics as the judge.

    Args:
        rng: For the room, the sensors' noise and whatever the task scatters.
        robot: ur5e with a Robotiq 2F-85, or fr3 with its hand.
        detailed: Whether the arm is drawn as it looks. Its collision shapes render several times faster.
        level: Whether the arm waits with its wrist flipped and its gripper level.
        contents: More kilograms in the moved object.
        sensor_bias: (3,) newtons, of the force sensor. None: drawn at random.

    Attributes:
        believed_camera: (4, 4), the camera's pose in the world as the robot has it.
        script: A disturbance that is under way.
        may_drop: Whether a load that falls from the gripper is excused from counting as a hit.
    """

    arm: SensingArm

    def __init__(
        self,
        layout: Layout,
        rng: np.random.Generator,
        robot: str = "ur5e",
        detailed: bool = False,
        level: bool = False,
        contents: float = 0.0,
        sensor_bias: np.ndarray | None = None,
    ) -> None:
        self.layout, self.robot, self._rng, task = layout, robot, rng, layout.task
        self.believed_camera, self.may_drop = layout.camera_to_world, False
        self.script: Iterator[None] | None = None
        self._bias = rng.normal(0, _SENSOR_BIAS, 3) if sensor_bias is None else sensor_bias

        spec = (arm_with_hand if robot == "fr3" else arm_with_gripper)(detailed)
        for name, body in layout.bodies.items():
            kilograms = contents if name == task.slave else task.master_contents
            props.add_object(spec, name, body, layout.poses[name], kilograms)
        task.populate(spec, layout.bodies, layout.poses, rng)
        fixtures = {name: body for name, (body, _) in layout.fixtures.items()}
        self.cell = Cell(fixtures, layout.clutter, rng, spec, layout.edges, layout.realistic)
        for name, (_, pose) in layout.fixtures.items():
            self.cell.place(name, pose)
        task.tune(self.cell.model)

        self.gripper: Robotiq | FrankaHand
        arm, home = ROBOTS[robot], _LEVEL_HOME if level else _HOME
        if robot == "fr3":
            self.gripper, home = FrankaHand(self.cell), _FRANKA_LEVEL_HOME if level else _FRANKA_HOME
            arm = arm if level else replace(arm, postures=(_FRANKA_READY,))
        else:
            self.gripper, arm = Robotiq(self.cell), replace(arm, postures=(_FLIPPED,)) if level else arm
        self.arm = SensingArm(self.cell, arm, home)
        for _ in range(_SETTLING_STEPS):
            self.arm.step()
        self.judge = task.judge(self.cell.model, self.cell.data, layout.bodies)
        self.gauge, self._steps = Gauge(self.cell, task.load or task.slave), 0

    def is_on_the_table(self, points: np.ndarray) -> bool:
        """Whether all of (P, 3) points are above it."""
        edges = self.layout.edges
        return edges is None or bool(((points[:, :2] > edges[0]) & (points[:, :2] < edges[1])).all())

    def step(self) -> None:
        """One millisecond of physics."""
        if self.script is not None and next(self.script, True):
            self.script = None
        self.gripper.step()
        self.arm.step(self.gauge.measure)
        self._steps += 1
        if self._steps % _WATCH_PERIOD == 0:
            self.watch()

    def watch(self) -> None:
        """Let the judge and the gauge take note of the scene, a hundred times a second."""
        self.judge.watch()
        self.gauge.counts_load = not self.may_drop or self.judge.is_gripped(self.gauge.load)

    def sensed_force(self) -> np.ndarray:
        """(3,) newtons in the tool's axes, as the sensor in the flange reports them."""
        force = self.arm.sensed_force()
        return force + self._bias + self._rng.normal(0, _SENSOR_NOISE, 3)

    def true_points(self) -> dict[str, np.ndarray]:
        """The objects' (P, 3) points in the world."""
        return {name: transform(self.cell.pose_of(name), body.points) for name, body in self.layout.bodies.items()}

    def score(self) -> Check:
        """The task's conditions, and the hardest that the arm or its load has hit anything."""
        return self.judge.verdict() | {"hardest hit (N)": (self.gauge.hardest, HARDEST_HIT)}


def prepared_trial(
    task_name: str,
    seed: int,
    detailed: bool = False,
    obstacle: bool = False,
    miscalibration: tuple[float, float] = (0.0, 0.0),
    with_props: bool = False,
    apart: bool = False,
    contents: float = 0.0,
    small_table: bool = False,
    robot: str = "ur5e",
) -> TableTrial:
    """New objects side by side before the arm, on their stands. See `TableTrial` for the other arguments.

    Args:
        obstacle: Whether a bottle stands between the objects.
        miscalibration: The metres and radians by which `believed_camera` is off.
        with_props: Whether a bottle and a hand wait outside the cell, for `disturbances`.
        apart: Whether the objects leave room for a bottle between them.
        small_table: Whether the table ends just beyond the objects.
    """
    task, rng = TASKS[task_name], stream("whole trial", task_name, seed)
    layout = on_table(task, rng, apart=_ROOM_FOR_A_BOTTLE if obstacle or apart else 0.0)
    if small_table:
        layout = _with_edges(layout)
    shift, tilt = unit(rng.normal(size=(2, 3))) * np.array(miscalibration)[:, None]
    sensor_bias = rng.normal(0, _SENSOR_BIAS, 3)
    if obstacle:
        layout = with_bottle(layout, rng)
    if with_props:
        own, outside = stream("props", seed), pose_from(None, OUTSIDE)
        waiting = {"intruder": (bottle(own), outside), "visitor": (hand(own), outside)}
        layout = replace(layout, fixtures=layout.fixtures | waiting)
    trial = TableTrial(layout, rng, robot, detailed, task.level, contents, sensor_bias)
    trial.believed_camera = layout.camera_to_world @ pose_from(rotation_from(tilt), shift)
    trial.may_drop = with_props and trial.gauge.load != HAND
    return trial
