"""What every plan starts from: the arm, what it holds, the way that it came, and what is known of the cell."""

from dataclasses import dataclass, field, replace

import numpy as np

from kvil_ros.control.scene import Observation
from kvil_ros.documents.surroundings import Surroundings
from kvil_ros.geometry.rigid import invert, transform

ASSUMED_WEIGHT = 2.0  # newtons, of an object that has not been weighed


@dataclass(frozen=True, eq=False)
class SceneMap:
    """The cell without the robot, from all the depth images that a goal has planned with.

    Attributes:
        surroundings: Where the camera shows things. The surface of a held object stays where it was taken.
        correction: (4, 4), from there to where they are, as far as the arm in the depth image tells.
        calibrated: Whether that, or a calibration with a board, can be trusted.
    """

    surroundings: Surroundings
    correction: np.ndarray = field(default_factory=lambda: np.eye(4))
    calibrated: bool = False

    def corrected(self, seen: Observation) -> Observation:
        """The observation, with the calibration's error taken out."""
        return replace(seen, points={name: transform(self.correction, points) for name, points in seen.points.items()})


@dataclass(frozen=True, eq=False)
class Held:
    """What is in the gripper. Points are where the camera showed them before it was taken.

    Attributes:
        name: The object's.
        points: (P, 3), its tracked points. Of a part that is pinched, the surface between and round the fingers.
        grasped: (4, 4), the tool's pose with which it would be at those points, as it sits now.
        width: Metres between the fingers.
        opening: Metres to which they part to let go. 0 for what must never be let go.
        weight: Newtons, at most.
        twist: As in `Grasp`, for that weight.
        around: (N, 3), what stood near it, such as a holder.
        offset: (3,) metres from where it stood to where it is to be put down.
        pulled_to: For a part that is pinched, the tool's (4, 4) pose at the end of the pull.
    """

    name: str
    points: np.ndarray
    grasped: np.ndarray
    width: float
    opening: float = 0.0
    weight: float = ASSUMED_WEIGHT
    twist: float = 0.0
    around: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    offset: np.ndarray = field(default_factory=lambda: np.zeros(3))
    pulled_to: np.ndarray | None = None

    @property
    def in_tool(self) -> np.ndarray:
        """Its (P, 3) points in the tool's frame."""
        return transform(invert(self.grasped), self.points)


@dataclass(frozen=True, eq=False)
class Trail:
    """The way that the tool came, along which it can go back.

    Attributes:
        poses: (T, 4, 4) in the base frame. With a load, the first is where that was lifted to.
        engaged: (T + 1,), whether the arm was tipping its load, or in or at its target. The last is for the present.
        pressed: (3,), a direction in which it presses or lifts now, or zero.
    """

    poses: np.ndarray
    engaged: np.ndarray
    pressed: np.ndarray


@dataclass(frozen=True, eq=False)
class Situation:
    """The arm at rest.

    Attributes:
        tool: Its (4, 4) pose in the base frame.
        angles: (N,) of its joints, if they are known.
        width: Metres between the fingers.
        seen: A depth image that shows it in this pose, or None if the camera gives none.
        scene: What was known before.
    """

    tool: np.ndarray
    angles: np.ndarray
    width: float = 0.0
    seen: Surroundings | None = None
    scene: SceneMap | None = None
    held: Held | None = None
    trail: Trail | None = None
