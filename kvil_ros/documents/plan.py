"""A goal's planned motion, for looking at and for other controllers."""

import csv
import io
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import PathLike, write_bytes
from kvil_ros.geometry.rigid import quaternion_of


@dataclass(frozen=True, eq=False)
class Plan:
    """What `Client.plan` and `plan_offline` return. Unless it is `feasible`, it has only a `reason`.

    Attributes:
        reason: Why it is not feasible. Of a feasible plan: what it leaves out, or "".
        time: (T,) seconds from the start.
        tool_poses: (T, 4, 4) in the `base_frame`.
        joint_names, joint_positions: N names and (T, N) radians. N is 0 if the arm's links are not known.
        gripper: The commands to the gripper: when, and the metres between the fingers. 0 means to close on the object.
            The arm stands still for 1.5 s after each.
        needs_contact: Whether the task presses on something. The motion only goes to where that surface is expected,
            so a controller that cannot feel must not run it.
    """

    feasible: bool
    reason: str = ""
    base_frame: str = ""
    time: np.ndarray = field(default_factory=lambda: np.zeros(0))
    tool_poses: np.ndarray = field(default_factory=lambda: np.zeros((0, 4, 4)))
    joint_names: list[str] = field(default_factory=list)
    joint_positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    gripper: list[tuple[float, float]] = field(default_factory=list)
    needs_contact: bool = False

    def _require_motion(self) -> None:
        if not self.feasible:
            raise KvilError(f"there is no plan: {self.reason}")

    def joint_trajectory(self) -> Any:
        """A `trajectory_msgs/JointTrajectory` with positions and velocities. Its stamp is 0, which means at once."""
        from builtin_interfaces.msg import Duration
        from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

        self._require_motion()
        if not self.joint_names:
            raise KvilError("the plan has no joints: launch with gripper:=, or gripper:=fixed")
        velocities = np.gradient(self.joint_positions, self.time, axis=0)
        velocities[[0, -1]] = 0  # joint_trajectory_controller rejects a trajectory that ends in motion
        trajectory = JointTrajectory(joint_names=self.joint_names)
        trajectory.header.frame_id = self.base_frame
        for time, positions, speeds in zip(self.time, self.joint_positions.tolist(), velocities.tolist()):
            second, nanosecond = divmod(round(time * 1e9), 10**9)
            since_start = Duration(sec=second, nanosec=nanosecond)
            trajectory.points.append(
                JointTrajectoryPoint(positions=positions, velocities=speeds, time_from_start=since_start)
            )
        return trajectory

    def save_csv(self, path: PathLike) -> None:
        """Write one row for each time: the tool's position and xyzw quaternion, a gripper command, and the joints."""
        self._require_motion()
        commands = {int(np.abs(self.time - time).argmin()): width for time, width in self.gripper}
        poses = np.c_[self.time, self.tool_poses[:, :3, 3], quaternion_of(self.tool_poses)].round(6)
        text = io.StringIO()
        rows = csv.writer(text, lineterminator="\n")
        rows.writerow(["time", "x", "y", "z", "qx", "qy", "qz", "qw", "gripper", *self.joint_names])
        for row, (pose, joints) in enumerate(zip(poses.tolist(), self.joint_positions.round(6).tolist())):
            rows.writerow([*pose, round(commands[row], 4) if row in commands else "", *joints])
        write_bytes(path, text.getvalue().encode())
