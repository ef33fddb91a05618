"""The robot's gripper as a hand."""

import numpy as np

from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import fit_pose
from kvil_ros.geometry.rigid import transform

_LANDMARKS = [0, 5, 17, 12, 8, 4]  # MediaPipe's, in the order of the parts below


def gripper_as_hand(canonical: np.ndarray, settings: ControlSettings) -> np.ndarray:
    """A hand's (21, 3) landmarks in the tool's frame, so that the gripper can do what a hand was shown to do.

    Six are where the `hand_*` settings put them. The rest are where the demonstrated hand `canonical` has them.
    """
    indices = _LANDMARKS
    places = np.array(
        [
            getattr(settings, f"hand_{part}")
            for part in ("wrist", "index_root", "little_root", "middle_tip", "index_tip", "thumb_tip")
        ]
    )
    points = transform(fit_pose(canonical[indices[:4]], places[:4]), canonical)
    points[indices] = places
    return points
