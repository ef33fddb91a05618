"""The arm with an empty gripper, before a table on which a whole task's objects stand."""

from collections.abc import Iterator
from dataclasses import replace

import mujoco
import numpy as np

from kvil_ros.geometry.rigid import pose_from, rotation_from, transform, unit
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim import props
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.franka_hand import FrankaHand, arm_with_hand
from kvil_ros.sim.gauge import Gauge
from kvil_ros.sim.hand import hand
from kvil_ros.sim.layout import stream
from kvil_ros.sim.objects import bottle
from kvil_ros.sim.parts import Body
from kvil_ros.sim.robotiq import Robotiq, arm_with_gripper
from kvil_ros.sim.robots import ROBOTS
from kvil_ros.sim.sensing import SensingArm
from kvil_ros.sim.tasks import Check, turn
from kvil_ros.sim.whole.tasks import WHOLE_TASKS, draw_setting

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


class WholeTrial:
    """New objects in new places. With `obstacle`, a bottle stands between them.

    `miscalibration` is the metres and radians by which `believed_camera`, its (4, 4) pose in the world, is off.

    Args:
        with_props: Whether a bottle and a hand wait outside the cell, for `disturbances`.
        apart: Whether the objects leave room for a bottle between them.
        contents: More kilograms in the moved object.
        small_table: Whether the table ends just beyond the objects.
        robot: ur5e with a Robotiq 2F-85, or fr3 with its hand.

    Attributes:
        script: A disturbance that is under way.
    """

    def __init__(
        self,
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
    ) -> None:
        self.robot = robot
        self.task, self._rng = WHOLE_TASKS[task_name], stream("whole trial", task_name, seed)
        self.setting = draw_setting(self.task, self._rng, apart=_ROOM_FOR_A_BOTTLE * (obstacle or apart))
        self._edges = self._cut_table() if small_table else None
        self.script: Iterator[None] | None = None
        shift, tilt = unit(self._rng.normal(size=(2, 3))) * np.array(miscalibration)[:, None]
        self.believed_camera = self.setting.camera_to_world @ pose_from(rotation_from(tilt), shift)
        self._bias = self._rng.normal(0, _SENSOR_BIAS, 3)

        self.fixtures = self._fixtures(obstacle)
        if with_props:
            rng, outside = stream("props", seed), pose_from(None, OUTSIDE)
            self.fixtures |= {"intruder": (bottle(rng), outside), "visitor": (hand(rng), outside)}
        bodies = {name: body for name, (body, _) in self.fixtures.items()}
        self.cell = Cell(
            bodies, self.setting.clutter, self._rng, self._spec(task_name, detailed, contents), self._edges
        )
        for name, (_, pose) in self.fixtures.items():
            self.cell.place(name, pose)
        if task_name == "pour":
            props.slow_beads(self.cell.model)
        self.gripper: Robotiq | FrankaHand
        arm, home = ROBOTS[robot], _LEVEL_HOME if self.task.level else _HOME
        if robot == "fr3":
            self.gripper, home = FrankaHand(self.cell), _FRANKA_LEVEL_HOME if self.task.level else _FRANKA_HOME
            arm = arm if self.task.level else replace(arm, postures=(_FRANKA_READY,))
        else:
            self.gripper, arm = Robotiq(self.cell), replace(arm, postures=(_FLIPPED,)) if self.task.level else arm
        self.arm = SensingArm(self.cell, arm, home)
        for _ in range(_SETTLING_STEPS):
            self.arm.step()
        self.judge = self.task.judge(self.cell.model, self.cell.data, self.setting.bodies)
        self._steps = 0
        self.gauge = Gauge(self.cell, "tissue" if task_name == "fetch" else self.task.slave)
        self._may_drop = with_props and task_name != "press"

    def _cut_table(self) -> np.ndarray:
        """Its (2, 2) edges. The clutter beyond them is left out."""
        points = np.vstack(
            [transform(self.setting.poses[name], body.points) for name, body in self.setting.bodies.items()]
        )
        edges = np.array([points[:, :2].min(0) - _BEYOND_THE_OBJECTS[0], points[:, :2].max(0) + _BEYOND_THE_OBJECTS[1]])
        clutter = [pose for pose in self.setting.clutter if ((pose[:2, 3] > edges[0]) & (pose[:2, 3] < edges[1])).all()]
        self.setting = replace(self.setting, clutter=clutter)
        return edges

    def is_on_the_table(self, points: np.ndarray) -> bool:
        """Whether all of (P, 3) points are above it."""
        return self._edges is None or bool(((points[:, :2] > self._edges[0]) & (points[:, :2] < self._edges[1])).all())

    def _fixtures(self, obstacle: bool) -> dict[str, tuple[Body, np.ndarray]]:
        """What is fixed to the table, with its pose."""
        bodies, poses = self.setting.bodies, self.setting.poses
        fixtures = props.rests(bodies, poses)
        if obstacle:
            master, slave = (transform(poses[name], body.points) for name, body in bodies.items())
            along = unit((slave.mean(0) - master.mean(0)) * (1, 1, 0))
            between = (master[(master @ along).argmax()] + slave[(slave @ along).argmin()]) / 2 - master.mean(0)
            place = (master.mean(0) + (between @ along) * along) * (1, 1, 0)
            fixtures["bottle"] = bottle(self._rng), pose_from(None, place)
        return fixtures

    def _spec(self, task_name: str, detailed: bool, contents: float) -> mujoco.MjSpec:
        spec = (arm_with_hand if self.robot == "fr3" else arm_with_gripper)(detailed)
        bodies, poses = self.setting.bodies, self.setting.poses
        for name, body in bodies.items():
            props.add_object(
                spec,
                name,
                body,
                poses[name],
                contents if name == self.task.slave else props.WATER * (task_name == "press"),
            )
        if task_name == "pour":
            props.add_beads(spec, bodies["kettle"], poses["kettle"])
        if task_name == "sweep":
            grid = np.array([(0.03 + 0.02 * (n % 2), 0.016 * (n // 2 - 2), 0) for n in range(props.CRUMBS)])
            lip = bodies["dustpan"].marks["edge"] * (1, 1, 0) + (props.LIP, 0, 0)
            scattered = lip + grid + self._rng.uniform(-0.002, 0.002, grid.shape) * (1, 1, 0)
            props.add_crumbs(spec, transform(poses["dustpan"], scattered))
        return spec

    @property
    def time(self) -> float:
        """Simulated seconds."""
        return float(self.cell.data.time)

    def step(self) -> None:
        """One millisecond of physics."""
        if self.script is not None and next(self.script, True):
            self.script = None
        self.gripper.step()
        self.arm.step(self.gauge.measure)
        self._steps += 1
        if self._steps % _WATCH_PERIOD == 0:
            self.judge.watch()
            self.gauge.counts_load = not self._may_drop or self.judge.is_gripped(self.gauge.load)

    def sensed_force(self) -> np.ndarray:
        """(3,) newtons in the tool's axes, as the sensor in the flange reports them."""
        force = self.arm.sensed_force()
        return force + self._bias + self._rng.normal(0, _SENSOR_NOISE, 3)

    def capture(self, time: float) -> Frame:
        """What the camera sees now, stamped `time`."""
        return self.cell.capture(self.setting.camera_to_world, time)

    def true_points(self) -> dict[str, np.ndarray]:
        """The objects' (P, 3) points in the world."""
        return {name: transform(self.cell.pose_of(name), body.points) for name, body in self.setting.bodies.items()}

    def score(self) -> Check:
        """The task's conditions, and the hardest that the arm or its load has hit anything."""
        return self.judge.verdict() | {"hardest hit (N)": (self.gauge.hardest, HARDEST_HIT)}

    def close(self) -> None:
        """Free the renderer."""
        self.cell.close()
