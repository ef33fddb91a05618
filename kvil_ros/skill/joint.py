"""A joint with one degree of freedom between a body and its part, such as a cabinet and its drawer.

As in a URDF, a joint is a frame that both links carry, and its axis is that frame's z. Here the frame is tied to each
object's own points, so that it can be found on furniture of another size.
"""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.fit import diameter, fit_pose, lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, rotation_from, transform
from kvil_ros.skill.frames import centred

KINDS = PRISMATIC, REVOLUTE, SCREW = "prismatic", "revolute", "screw"

_ROUNDS = 4  # of alternating between the pose and the scales, after which neither changes by a millimetre
_RIDGE = 0.002  # of the points' scatter. It keeps the scale of a direction in which an object is thin near 1
_NEIGHBOURS = 10  # points that show how the object departs from a scaled shape near the joint
_MOST_TILT = 0.3  # radians between the body's axis and the part's, while the part is on the joint
_MOST_OFFSET = 0.3  # likewise across the axis, as a share of the size of the body, or on a thread of the part
_THREAD_PLAY = 0.003  # metres along a screw that tracks cannot tell apart
_OFF_THE_THREAD = 0.015  # metres beyond its ends
_OVERHANG = 0.9  # of its length, by which a part may be pulled out


def screw_motion(kind: str, pitch: float, positions: np.ndarray | float) -> np.ndarray:
    """The (..., 4, 4) poses of a joint's frame after it has moved by (...,) `positions`, in that frame as it was.

    A position is in metres for a PRISMATIC joint, and otherwise in radians. `pitch` is metres per radian.
    """
    along = np.multiply.outer(positions, (0.0, 0.0, 1.0))
    return pose_from(None, along) if kind == PRISMATIC else pose_from(rotation_from(along), pitch * along)


def angle_about_z(poses: np.ndarray) -> np.ndarray:
    """The (...,) radians by which (..., 4, 4) poses are turned about z, from -pi to pi."""
    return np.arctan2(poses[..., 1, 0] - poses[..., 0, 1], poses[..., 0, 0] + poses[..., 1, 1])


def transfer_frame(frame: np.ndarray, source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find a frame of one object on another of its kind, by anisotropic Procrustes analysis.

    Furniture differs in width, height and depth, so the source is scaled along the frame's three axes. A general affine
    map could also shear, and a handle that sits elsewhere on a thin door would then turn the frame by ten degrees.

    Args:
        frame: (4, 4), in the coordinates of `source`.
        source, target: (P, 3) corresponding points, all known.

    Returns:
        The (4, 4) frame in the coordinates of `target`, and the (3,) scales along its axes.
    """
    local, scales = transform(invert(frame), source), np.ones(3)
    ridge = _RIDGE * float((centred(local) ** 2).sum())
    for _ in range(_ROUNDS):
        pose = fit_pose(local * scales, target)
        seen = transform(invert(pose), target)
        scales = ((centred(local) * centred(seen)).sum(0) + ridge) / ((centred(local) ** 2).sum(0) + ridge)
    pose = fit_pose(local * scales, target)
    departures = (transform(invert(pose), target) - local * scales)[np.argsort(lengths(local))[:_NEIGHBOURS]]
    shared, noise = departures.mean(0), departures.std(0) / np.sqrt(len(departures))
    return pose @ pose_from(None, np.where(np.abs(shared) > 3 * noise, shared, 0)), scales


@dataclass(frozen=True, eq=False)
class Stroke:
    """What a joint has left to do in a scene.

    Attributes:
        frame: (4, 4), the joint's frame in the scene.
        position: Where the joint is now.
        travel: By how much that must change, which is 0 if it is at its goal or beyond.
    """

    frame: np.ndarray
    position: float
    travel: float


@dataclass(frozen=True, eq=False)
class Joint:
    """A joint, and one motion along it. Positions are metres for a PRISMATIC joint, and otherwise radians.

    Attributes:
        kind: One of KINDS. A SCREW turns about the part's own axis, and the part may leave it.
        pitch: Metres along the axis per radian. It is 0 unless the joint is a SCREW.
        in_body, in_part: (4, 4), the joint's frame in the two canonical shapes. They coincide at position 0, which is
            where the demonstrations had the part nearest to the body.
        start, end: The positions between which the part was moved.
        relative: Whether the demonstrations agree on how far it goes, and not on where it ends.
        scales_with_part: Whether a part that is longer along the axis was moved farther.
    """

    kind: str
    pitch: float
    in_body: np.ndarray
    in_part: np.ndarray
    start: float
    end: float
    relative: bool = False
    scales_with_part: bool = False

    @property
    def opens(self) -> bool:
        """Whether the part is moved away from its body."""
        return abs(self.end) > abs(self.start)

    def stroke(self, shapes: tuple[np.ndarray, np.ndarray], body: np.ndarray, part: np.ndarray) -> Stroke | None:
        """Find the joint and its state in a scene. None if the part is not on it.

        Args:
            shapes: The (P, 3) canonical shapes of the body and of the part.
            body, part: Their whole (P, 3) points in the scene.
        """
        on_body = transfer_frame(self.in_body, shapes[0], body)[0]
        on_part, scales = transfer_frame(self.in_part, shapes[1], part)
        offset, sizes = invert(on_body) @ on_part, np.array([diameter(body), diameter(part)])
        reach = _MOST_OFFSET * sizes[1 if self.kind == SCREW else 0]
        if offset[2, 2] < np.cos(_MOST_TILT) or lengths(offset[:2, 3]) > reach:
            return None
        if (position := self._position(offset)) is None:
            return None
        # The axis passes through the part's frame. Its direction is better known from the larger of the two objects.
        direction = sizes**2 @ np.array([on_body[:3, 2], on_part[:3, 2]])
        frame = pose_from(rotation_between(on_part[:3, 2], direction) @ on_part[:3, :3], on_part[:3, 3])
        shown = self.end - self.start
        travel = shown if self.relative else self._end_for(shapes[1], float(scales[2])) - position
        return Stroke(frame, position, travel if travel * shown > 0 else 0.0)

    def _position(self, offset: np.ndarray) -> float | None:
        """From the (4, 4) pose of the part's frame in the body's."""
        if self.kind == PRISMATIC:
            return float(offset[2, 3])
        if self.kind == REVOLUTE:
            middle = (self.start + self.end) / 2
            return float(middle + (angle_about_z(offset) - middle + np.pi) % (2 * np.pi) - np.pi)
        # The angle says neither how many turns are left, nor anything of a round lid. Its height does.
        height, ends = float(offset[2, 3]), self.pitch * np.array([self.start, self.end])
        if not ends.min() - _OFF_THE_THREAD < height < ends.max() + _OFF_THE_THREAD:
            return None
        height = float(np.clip(height, ends.min(), ends.max()))
        if abs(height - ends[0]) < _THREAD_PLAY:
            return self.start
        return self.end if abs(height - ends[1]) < _THREAD_PLAY else height / self.pitch

    def _end_for(self, shape: np.ndarray, scale: float) -> float:
        """For a part that is `scale` times as long along the axis as its (P, 3) canonical `shape`."""
        if self.kind != PRISMATIC:
            return self.end
        if self.scales_with_part:
            return scale * self.end
        length = float(np.ptp(shape @ self.in_part[:3, 2]))
        if length <= abs(self.end):  # only its front is tracked
            return self.end
        longest = scale * max(_OVERHANG * length, abs(self.end))
        return float(np.clip(self.end, -longest, longest))
