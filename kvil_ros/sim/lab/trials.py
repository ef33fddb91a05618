"""The robot in a lab's room: at a task, or being guided before the camera with the calibration board."""

from contextlib import suppress

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.rigid import invert, look_at, pose_from, rotation_from
from kvil_ros.sim.arm import Arm
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.lab.rooms import EDGES, ROOMS, robot_camera, trial_layout
from kvil_ros.sim.layout import Layout, stream
from kvil_ros.sim.on_table import TableTrial
from kvil_ros.sim.parts import Body, Part, block, turn
from kvil_ros.sim.robots import ROBOTS, STEP
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.judge import Check
from kvil_ros.sim.trial import Trial

_REST = 1.0  # seconds at each pose


def lab_trial(task_name: str, seed: int, trial: int, robot: str, bottle: bool = False) -> TableTrial:
    """The arm waits in its usual home pose, and is drawn as it looks."""
    layout = trial_layout(task_name, seed, trial, bottle)
    return TableTrial(layout, stream("lab room", seed, trial % ROOMS), robot, detailed=True)


class BoardTrial(Trial):
    """A board is fixed to the tool, and somebody puts the arm into a new pose each second. There is no physics.

    Args:
        seed, trial: Choose the room, as for `lab_trial`.
        sheet: What is printed, as a square RGB image that is stretched to `size`: its width and height in metres.
    """

    def __init__(self, seed: int, trial: int, robot: str, sheet: np.ndarray, size: tuple[float, float]) -> None:
        camera, nothing, arm = robot_camera(seed, trial), Body([]), ROBOTS[robot]
        self.layout = Layout(TASKS["press"], nothing, nothing, np.eye(4), np.eye(4), camera, [])
        self._rng = stream("board", seed, trial % ROOMS)
        # It leans back, so that a tool which points a little downwards shows it to a camera above.
        self._board_to_tool = pose_from(turn("x", 60), np.add(arm.fingertip, (0, 0, 0.08)))
        plate = block((0, 0, 0), (*size, 0.004), (1, 1, 1))
        spec = arm.spec(Body([Part(plate.geoms, np.zeros((1, 3)), (1, 1, 1), sheet)]), self._board_to_tool)
        self.cell = Cell({}, [], stream("lab room", seed, trial % ROOMS), spec, EDGES)
        self.arm = Arm(self.cell, arm, pose_from(turn("xy", 180, -25), (0.45, 0.0, 0.4)))
        self._steps = 0

    def _next_pose(self) -> np.ndarray:
        """Of the tool, with the board about facing the camera from 55 to 75 cm."""
        camera = self.layout.camera_to_world
        place = camera @ (*self._rng.uniform((-0.15, -0.14, 0.55), (0.15, 0.05, 0.75)), 1)
        facing = look_at(place[:3], camera[:3, 3])
        tilt = pose_from(rotation_from(self._rng.uniform(-0.45, 0.45, 3)))
        return facing @ tilt @ invert(self._board_to_tool)

    def step(self) -> None:
        """One millisecond."""
        while self._steps % round(_REST / STEP) == 0:
            with suppress(KvilError):  # out of reach
                self.arm.teleport(self._next_pose())
                break
        self._steps += 1

    def true_points(self) -> dict[str, np.ndarray]:
        """There are no objects."""
        return {}

    def score(self) -> Check:
        """And no conditions."""
        return {}
