"""A live camera's frames, each with the pose that the tool had then."""

import time
from collections.abc import Generator
from contextlib import closing

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.recordings.frame import Frame
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.camera import LiveCamera, Transforms
from kvil_ros.ros.plumbing.finding import CameraFinder

_PATIENCE = 15.0  # seconds without a frame that has a pose
_TF_DELAY = 0.06  # seconds by which a pose may come after its image: robot_state_publisher sends 20 a second


def frames_with_tool(
    namespace: str, camera: str, base: str, tool: str
) -> Generator[tuple[Frame, str, np.ndarray], None, None]:
    """Yields each frame, the name of its optical frame, and the tool's (4, 4) pose in the base frame, from TF.

    Raises a `KvilError` if the images or the poses do not come.
    """
    with closing(Connection("kvil_calibrate", namespace)) as connection:
        transforms = Transforms(connection.node)
        live = LiveCamera(connection.node, CameraFinder(connection.node, camera, "", ""), transforms)
        deadline, problem = time.monotonic() + _PATIENCE, ""
        while time.monotonic() < deadline:
            newest = live.newest()
            connection.spin_until(lambda: False, _TF_DELAY)
            if newest is None:
                continue
            transforms.update()
            frame, header = newest
            if (pose := transforms.tree.lookup(base, tool, frame.time)) is not None:
                yield frame, header.frame_id.lstrip("/"), pose
                deadline, problem = time.monotonic() + _PATIENCE, ""
            elif transforms.tree.connects(base, tool):
                problem = f"TF has no pose of {tool} at the images' stamps: synchronise the machines' clocks"
            else:
                problem = (
                    f"TF does not link {tool} to {base}: start the arm's driver, or give --base-frame and --tool-frame"
                )
        raise KvilError(live.problem or problem or "the camera has fallen silent")
