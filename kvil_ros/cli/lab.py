"""A lab's first day in simulation, by the commands that a user types: learn, calibrate and execute."""

import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.perception.tracking.overlay import save_video
from kvil_ros.ros.bringup.rehearsal import IMAGE_RATE, rehearsal, robotiq_preset
from kvil_ros.ros.bringup.runner import KVIL
from kvil_ros.ros.nodes.simulator.stand_ins import BRING_UPS
from kvil_ros.ros.plumbing.messages import observation_of
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.judge import Check, passed

_LEARNING_TIME = 1800.0  # seconds
_ROLES = ("controller", "watchdog", "perception", "learner", "recorder", "simulator")


def arm_of(trial: int) -> str:
    """The preset of a trial's arm. The two take turns, so each room has its own."""
    return "fr3" if trial % 2 else "ur_position"


def _require_success(ended: subprocess.CompletedProcess[str]) -> str:
    if ended.returncode:
        raise KvilError((ended.stderr or "it failed").strip().splitlines()[-1].removeprefix("kvil: "))
    return ended.stdout


def learn(task: str, bags: list[Path], skill: Path, shows_progress: bool = False) -> str:
    """Run `kvil learn` with the objects' names and nothing else. Returns what it printed."""
    names, errors = [TASKS[task].slave, TASKS[task].master], None if shows_progress else subprocess.PIPE
    command = [*KVIL, "learn", *map(str, bags), "-o", str(skill), "--names", *names]
    return _require_success(
        subprocess.run(command, stdout=subprocess.PIPE, stderr=errors, text=True, timeout=_LEARNING_TIME)
    )


def calibrate(seed: int, trial: int, path: Path) -> str:
    """Run `kvil calibrate fixed` in a trial's room, while the arm is guided with the board. Returns its verdict."""
    arguments = {"scene": "board", "seed": str(seed), "trial": str(trial), "arm": arm_of(trial)}
    frames = BRING_UPS[arm_of(trial)]
    with rehearsal(arguments, ["simulator"], path.with_suffix(".log"), simulator={"image_rate": IMAGE_RATE}) as cell:
        options = ["-o", str(path), "--base-frame", frames.base_frame, "--tool-frame", frames.tool_frame]
        return _require_success(cell.kvil("calibrate", "fixed", *options)).splitlines()[-3]


@dataclass(frozen=True)
class LabRun:
    """What came of one `kvil execute`.

    Attributes:
        cause, message: As the controller gave them.
        score: The simulator's truth.
        events: The texts of the controller's checks, faults and retries.
        first_seen: By name, the (P, 3) points in the base frame at which perception first reported each object.
        images: Perception's overlays, `IMAGE_RATE` a second.
    """

    cause: str
    message: str
    score: Check
    events: list[str]
    first_seen: dict[str, np.ndarray]
    images: list[np.ndarray]

    @property
    def passed(self) -> bool:
        """Whether the arm said that it was done, and was right."""
        return self.cause == "done" and passed(self.score)


def execute(
    skill: Path,
    calibration: Path,
    folder: Path,
    task: str,
    seed: int,
    trial: int,
    bottle: bool = False,
    shows_progress: bool = False,
) -> LabRun:
    """Launch the nodes in a trial's scene, and run `kvil execute`. `folder` gets the log, the record and run.mp4."""
    folder.mkdir(parents=True, exist_ok=True)
    arguments = {"scene": "lab", "task": task, "seed": str(seed), "trial": str(trial), "arm": arm_of(trial)}
    arguments["gripper"] = "franka_hand" if arm_of(trial) == "fr3" else robotiq_preset()
    arguments |= {"skills": str(skill.parent.resolve()), "calibration": str(calibration.resolve())}
    own: dict[str, dict[str, Any]] = {
        "simulator": {"image_rate": IMAGE_RATE, "bottle": bottle},
        "recorder": {"folder": str(folder.resolve())},
        "controller": {"memory_file": ""},  # each trial is a new day
    }
    with rehearsal(arguments, _ROLES, folder / "nodes.log", **own) as cell:
        cell.wait_until_ready()
        with cell.watching():
            ended = cell.kvil("execute", skill.stem, shows_progress=shows_progress)
        cell.let_settle()
        score = cell.score()
    if cell.images:
        save_video(cell.images, folder / "run.mp4", IMAGE_RATE)
    first_seen = {
        name: points for one in cell.observations[::-1] for name, points in observation_of(one).points.items()
    }
    if cell.outcomes:
        cause, message = cell.outcomes[0].cause, cell.outcomes[0].message
    else:  # the goal never reached the controller
        cause, message = "refused", (ended.stderr or "").strip().removeprefix("kvil: ")
    return LabRun(cause, message, score, [event.text for event in cell.events], first_seen, cell.images)
