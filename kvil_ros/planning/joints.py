"""Open or shut a drawer or a door: where to take hold of it, and the tool's path along its joint."""

import numpy as np
from scipy.spatial import ConvexHull

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, transform, unit
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.paths import CARRY, JointStroke, PathSegment, spaced
from kvil_ros.skill.joint import PRISMATIC, Joint, Stroke, screw_motion

_SPEED = 0.1  # m/s at most, so that the arm meets a lock or an end stop gently
_PEAK = 1.875  # of a minimum-jerk motion's mean speed
_END_STOP = 0.2  # of the demonstrated travel, by which a part that is opened may stop short
_OUTERMOST = 0.008  # metres within which points count as a handle's front
_LEAST_RADIUS = 0.05  # metres from a hinge to the fingers
_INSIDE = 0.01  # metres outside a part's convex hull, within which things count as its contents


def joint_of(goal: Admitted) -> Joint | None:
    """The joint along which a goal moves its slave, if it does."""
    return goal.skill.stages[goal.slave][0].joint


def stroke_in(goal: Admitted, body: np.ndarray, part: np.ndarray) -> Stroke | None:
    """The joint's axis and the travel that is left, from the (P, 3) points of its `body` and `part`.

    None if they are apart.
    """
    stage = goal.skill.stages[goal.slave][0]
    assert stage.joint is not None
    return stage.joint.stroke((goal.skill.shapes[stage.master], goal.skill.shapes[goal.slave]), body, part)


def _twist(joint: Joint, frame: np.ndarray, travel: float) -> np.ndarray:
    """The (6,) twist at the origin, for a `travel` in metres or radians along a (4, 4) `frame`'s z axis."""
    axis = travel * frame[:3, 2]
    return np.r_[axis, 0 * axis] if joint.kind == PRISMATIC else np.r_[np.cross(frame[:3, 3], axis), axis]


def lever_of(joint: Joint, stroke: Stroke, part: np.ndarray) -> float:
    """The metres that the farthest of a part's (P, 3) points moves, for each unit of its joint's position."""
    return 1.0 if joint.kind == PRISMATIC else float(lengths(transform(invert(stroke.frame), part)[:, :2]).max())


def allowed_shortfall(joint: Joint, lever: float, tolerance: float) -> float:
    """By how many metres or radians a joint may end short of its goal.

    What is shut must be so within `tolerance` metres. What is opened may have an end stop that the shown one had not.
    `lever` is the metres that the part's farthest point moves for each unit of the joint.
    """
    return max(tolerance / lever, _END_STOP * abs(joint.end - joint.start) if joint.opens else 0.0)


class JointMotion:
    """A goal's motion along its joint, from the state in which the goal's observation shows that."""

    def __init__(self, goal: Admitted) -> None:
        joint, body = joint_of(goal), goal.skill.stages[goal.slave][0].master
        self._goal, self._part = goal, goal.points_of(goal.slave)
        stroke = stroke_in(goal, goal.points_of(body), self._part)
        if joint is None or stroke is None:
            raise KvilError(f"the {goal.slave} is not on its joint with the {body}, as it was in the demonstrations")
        self._joint, self._stroke = joint, stroke

    @property
    def handle(self) -> np.ndarray:
        """The (3,) place at which to take the part, in the base frame.

        It is where the person held it. If no hand was seen, it is the middle of the points that stand out most in the
        direction in which the part opens.
        """
        if (index := self._goal.skill.grip_of(self._goal.slave).point) is not None:
            return self._part[index]
        joint = self._joint
        twist = _twist(joint, self._stroke.frame, joint.end if joint.opens else joint.start)
        outwards = self._part @ unit(twist[:3] + np.cross(twist[3:], self._part.mean(0)))
        return self._part[outwards > outwards.max() - _OUTERMOST].mean(0)

    def path(self, tool: np.ndarray, width: float, grasped: np.ndarray) -> PathSegment:
        """The tool's path along the joint, from its (4, 4) pose on the part.

        Args:
            width: Metres between the fingers.
            grasped: (4, 4), the tool's pose with which the part would be where it was seen.
        """
        joint, frame, tolerance = self._joint, self._stroke.frame, self._goal.settings.max_residual
        lever, direction = lever_of(joint, self._stroke, self._part), np.sign(joint.end - joint.start)
        # What is shut is sought a little farther, so that it meets its stop.
        needed = abs(self._stroke.travel)
        travel = needed + (0.0 if joint.opens and needed else tolerance / lever / 2)
        positions = direction * np.linspace(0, max(needed, 1e-3), 30)
        poses = frame @ screw_motion(joint.kind, joint.pitch, positions) @ invert(frame) @ tool
        fingers = tool @ pose_from(None, (0, 0, self._goal.settings.gripper_reach))
        velocity, spin = _twist(joint, invert(fingers) @ frame, direction).reshape(2, 3)
        if (radius := float(lengths(velocity))) < _LEAST_RADIUS:  # 1 on a rail
            raise KvilError(f"the {self._goal.slave} would be held at its axis, and the arm cannot turn a knob")
        least = needed - allowed_shortfall(joint, lever, tolerance)
        stroke = JointStroke(velocity / radius, spin / radius, radius * travel, radius * least)
        seconds = _PEAK * stroke.length / _SPEED
        return PathSegment(CARRY, spaced(poses), width, grasped, seconds=seconds, relative=True, stroke=stroke)


def contents(surface: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(N,): which of (N, 3) points lie within a part's (M, 3) `surface`, and so go along with it."""
    planes = ConvexHull(surface, qhull_options="QJ").equations
    near = np.flatnonzero(((points > surface.min(0) - _INSIDE) & (points < surface.max(0) + _INSIDE)).all(1))
    planes, inside = planes[:: 1 + len(planes) // 200], np.zeros(len(points), bool)
    inside[near] = (points[near] @ planes[:, :3].T + planes[:, 3]).max(1, initial=-np.inf) < 0
    return inside
