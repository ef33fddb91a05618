"""The trial that the simulator's parameters ask for."""

import cv2
import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.ros.plumbing.parameters import FRANKA, NONE, SimulatorParameters
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.on_table import prepared_trial
from kvil_ros.sim.tasks import PAPER_TASKS, TASKS
from kvil_ros.sim.trial import Trial
from kvil_ros.sim.untidy import UntidyTrial

_SQUARE_PIXELS, _TEXTURE = 100, 1024


def _board_trial(parameters: SimulatorParameters, robot: str) -> Trial:
    """With the sheet of `kvil calibrate board`, and a white margin of half a square."""
    from kvil_ros.perception.hand_eye.board import SQUARE, SQUARES, board_image
    from kvil_ros.sim.lab.trials import BoardTrial

    sheet = np.pad(board_image(_SQUARE_PIXELS), _SQUARE_PIXELS // 2, constant_values=255)
    texture = cv2.merge([cv2.resize(sheet, (_TEXTURE, _TEXTURE), interpolation=cv2.INTER_AREA)] * 3)
    size = (SQUARES[0] + 1) * SQUARE, (SQUARES[1] + 1) * SQUARE
    return BoardTrial(parameters.seed, parameters.trial, robot, texture, size)


def trial_of(parameters: SimulatorParameters, robot: str) -> Trial:
    """For the `robot` of that name. Raises a `KvilError` if the parameters do not go together."""
    task, seed = parameters.task, parameters.seed
    if parameters.bottle and (parameters.scene != "lab" or len(TASKS[task].objects) < 2):
        raise KvilError("bottle is only for the lab, and for a task with two objects")
    if parameters.scene == "board":
        return _board_trial(parameters, robot)
    if parameters.gripper == NONE:
        if task not in PAPER_TASKS or parameters.scene != "prepared":
            what = f"the task {task}" if parameters.scene == "prepared" else f"the scene {parameters.scene}"
            raise KvilError(f"{what} needs a gripper: add gripper:=robotiq_2f85")
        set_up = HeldTrial.with_demonstrated_objects if parameters.demonstrated else HeldTrial
        return set_up(task, seed, detailed=True, robot=robot)
    if parameters.demonstrated:
        raise KvilError("whole tasks are simulated only with new objects")
    if (robot == "fr3") != (parameters.gripper == FRANKA):
        raise KvilError("the simulated FR3 has gripper:=franka_hand, and every other arm a Robotiq")
    if parameters.scene == "lab":
        from kvil_ros.sim.lab.trials import lab_trial  # here, since it needs requirements/lab.txt

        return lab_trial(task, seed, parameters.trial, robot, parameters.bottle)
    return UntidyTrial(seed, robot) if parameters.scene == "untidy" else prepared_trial(task, seed, robot=robot)
