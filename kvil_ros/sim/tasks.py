"""The paper's six tasks: how a person does each, and when it counts as done.

Poses are those of the slave in the master's frame, which has z up. The slave comes from its +x side.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from kvil_ros.geometry.rigid import pose_from, transform
from kvil_ros.sim.parts import Body

Check = dict[str, tuple[float, float]]  # what is measured: its error and its limit
POURING_TILT = (30.0, 80.0)  # degrees


def turn(order: str, *degrees: float) -> np.ndarray:
    """The (3, 3) rotation by Euler angles."""
    return Rotation.from_euler(order, degrees[0] if len(degrees) == 1 else degrees, degrees=True).as_matrix()


@dataclass(frozen=True)
class Task:
    """What is shown, and how a result is scored.

    Attributes:
        point: The slave's mark that is brought to the target.
        target: Where, given the master.
        attitude: The slave's rotation at the goal, for a style from -1 to 1.
        start_attitude: Its usual rotation at the start.
        start: Where `point` usually starts, from the target.
        approach: Where `point` passes before the goal, from the target, if it matters.
        slide: How far the style moves the target.
        limit: Millimetres by which `point` may miss.
        check: Further conditions on the final pose.
    """

    master: str
    slave: str
    point: str
    target: Callable[[Body], np.ndarray]
    attitude: Callable[[float], np.ndarray]
    start_attitude: np.ndarray
    start: tuple[float, float, float] = (0.15, 0.0, 0.09)
    approach: tuple[float, float, float] | None = None
    slide: tuple[float, float, float] = (0.0, 0.0, 0.0)
    limit: float = 15.0
    check: Callable[[Body, np.ndarray], Check] = lambda slave, pose: {}

    def pinned(self, slave: Body, rotation: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The pose with this rotation that has `point` at `position`."""
        return pose_from(rotation, position - rotation @ slave.marks[self.point])

    def errors(self, master: Body, slave: Body, pose: np.ndarray) -> Check:
        """Per condition, the error and its limit, for the slave's (4, 4) pose in the master's frame."""
        offset, slide = transform(pose, slave.marks[self.point]) - self.target(master), np.array(self.slide)
        if slide.any():
            offset -= slide * np.clip(offset @ slide / (slide @ slide), -1.5, 1.5)
        miss = {
            f"{self.point.replace('_', ' ')} from its target (mm)": (1000 * float(np.linalg.norm(offset)), self.limit)
        }
        return miss | self.check(slave, pose)


def _near(mark: str, *offset: float) -> Callable[[Body], np.ndarray]:
    return lambda master: master.marks[mark] + offset


def _any_way(base: np.ndarray, reach: float) -> Callable[[float], np.ndarray]:
    """Rotations about all three axes, by up to about `reach` degrees."""
    return lambda style: (
        turn("xyz", *reach * np.array([0.8 * np.sin(5 * style + 1), 0.7 * np.cos(np.pi * style), style])) @ base
    )


def _degrees_from(direction: np.ndarray, wanted: object) -> float:
    return float(np.degrees(np.arccos(np.clip(direction @ np.array(wanted), -1, 1))))


def _pouring(slave: Body, pose: np.ndarray) -> Check:
    up, (least, most) = pose[:3, 2], POURING_TILT
    tilt = float(np.degrees(np.arctan2(-up[0], up[2])))
    return {
        f"tilt from {(least + most) / 2:g} degrees": (abs(tilt - (least + most) / 2), (most - least) / 2),
        "sideways lean (degrees)": (abs(90 - _degrees_from(up, (0, 1, 0))), 15.0),
    }


_HAND = turn("xy", 45, -35)  # pointing down, with its back to the camera
_HAT = turn("y", 55)  # the crown's axis along the peg
_HAND_START = (0.12, 0.0, 0.08)

TASKS = {
    "press": Task(
        "kettle",
        "hand",
        "middle_tip",
        _near("button", 0.003, 0, 0.02),
        _any_way(_HAND, 22),
        _HAND,
        _HAND_START,
        limit=10,
    ),
    "fetch": Task(
        "tissue_box", "hand", "index_tip", _near("tissue", 0.003, 0, 0.022), _any_way(_HAND, 22), _HAND, _HAND_START
    ),
    "pour": Task(
        "cup",
        "kettle",
        "spout",
        _near("rim", -0.02, 0, 0.04),
        lambda style: turn("y", -float(np.interp(style, (-1, 1), POURING_TILT))),
        np.eye(3),
        start=(0.13, 0.0, 0.1),
        check=_pouring,
    ),
    "hang": Task(
        "rack",
        "hat",
        "crown",
        _near("peg", 0.025, 0, 0.017),
        _any_way(_HAT, 22),
        _HAT,
        start=(0.24, 0.0, 0.0),
        approach=(0.1, 0.0, 0.07),
        check=lambda slave, pose: {
            "crown from the peg's axis (degrees)": (_degrees_from(pose[:3, 2], _HAT[:, 2]), 40.0)
        },
    ),
    "insert": Task(
        "roll",
        "stick",
        "tip",
        _near("hole", 0, 0, -0.025),
        lambda style: turn("y", 180),
        turn("y", 180),
        start=(0.17, 0.0, 0.08),
        approach=(0.0, 0.0, 0.07),
        check=lambda slave, pose: {"lean (degrees)": (_degrees_from(pose[:3, 2], (0, 0, -1)), 8.0)},
    ),
    "sweep": Task(
        "dustpan",
        "brush",
        "edge",
        _near("edge", 0, 0, 0.022),
        lambda style: turn("y", 10 + 20 * np.cos(np.pi * style) + 8 * style),
        np.eye(3),
        start=(0.17, 0.0, 0.05),
        slide=(0.0, 0.045, 0.0),
        check=lambda slave, pose: {"bristles from the edge (degrees)": (_degrees_from(pose[:3, 1], (0, 1, 0)), 8.0)},
    ),
}
