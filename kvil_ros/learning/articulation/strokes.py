"""A joint that the demonstrations share, as stages: one for each motion in one direction."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kvil_ros.geometry.fit import diameter, lengths
from kvil_ros.geometry.patches import Surface
from kvil_ros.geometry.rigid import invert, mean_pose, pose_from, rotation_between, rotation_from, transform, unit
from kvil_ros.learning.articulation.axis_fit import AxisFit
from kvil_ros.learning.articulation.detection import Articulation
from kvil_ros.learning.cast import Cast
from kvil_ros.learning.constraints.anchor import flat_manifold
from kvil_ros.learning.constraints.evidence import Finding, confidence
from kvil_ros.learning.motion.legs import Leg
from kvil_ros.learning.motion.stages import SHORTEST_DWELL
from kvil_ros.skill.joint import PRISMATIC, REVOLUTE, SCREW, Joint, angle_about_z, screw_motion, transfer_frame
from kvil_ros.skill.manifold import Manifold
from kvil_ros.skill.model import GOAL, Stage

_IN_CONTACT = 25  # the percentile of a closed part's points that count as being at its body
_CLEARLY_LESS = 0.5  # of the spread of the ends, under which another rule explains them better
_VARIED = 0.08  # as a share, by which starts or sizes must differ to show such a rule
_FACE = 0.01  # of the part's size, within which points lie on one face
_AT_THE_AXIS = 0.05  # of the part's size, beyond its point that is nearest to the axis


def _manhattan_axes(shape: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(3, 3) axes with that (3,) `z`, whose x and y follow the flat faces of a (P, 3) shape.

    Other instances are scaled along those. Points on a face share a coordinate, so its histogram is most peaked then.
    Principal axes would be turned by a knob.
    """
    candidates = rotation_from(np.outer(np.radians(np.arange(0, 90, 0.5)), z)) @ rotation_between(np.eye(3)[2], z)
    cells = np.floor(shape @ candidates[..., :2] / (_FACE * diameter(shape))).astype(int)
    cells -= cells.min(1, keepdims=True)
    peaks = [sum((np.bincount(axis) ** 2).sum() for axis in own.T) for own in cells]
    return candidates[gaussian_filter1d(np.array(peaks, float), 2, mode="wrap").argmax()]


class _SharedJoint:
    """Lays the demonstrations' fits onto the canonical shapes.

    Attributes:
        in_part, in_body: As in `Joint`.
        positions: Per demonstration, the (T,) positions of its fit, counted from the shared position 0.
        scales: (N,), how long each demonstration's part is along the axis, relative to the canonical one.
    """

    def __init__(self, cast: Cast, part: str, articulation: Articulation) -> None:
        self._fits, body = list(articulation.fits.values()), articulation.body
        self.kind = Counter(fit.kind for fit in self._fits).most_common(1)[0][0]
        self.pitch = float(np.median([fit.pitch for fit in self._fits])) if self.kind == SCREW else 0.0
        self._part, self._body = cast.category(part).canonical, cast.category(body).canonical
        self._parts = [cast.movement(part, demonstration).shape for demonstration in articulation.fits]
        self._bodies = [cast.movement(body, demonstration).shape for demonstration in articulation.fits]
        closed = [self._closed_frame(*shown) for shown in zip(self._fits, self._parts, self._bodies)]
        self._closed_poses = [fit.ideal_poses()[frame] for fit, frame in zip(self._fits, closed)]
        self.in_part = self._frame_in_part()
        self.in_body, offsets, self.scales = self._frame_in_body()
        self.positions = [
            fit.positions - fit.positions[frame] + offset for fit, frame, offset in zip(self._fits, closed, offsets)
        ]

    @staticmethod
    def _closed_frame(fit: AxisFit, part: np.ndarray, body: np.ndarray) -> int:
        """The end of its range at which the part's middle is nearer to the body's. For a knob, the first."""
        ends = [int(fit.positions.argmin()), int(fit.positions.argmax())]
        if fit.is_central and not fit.pitch:
            return ends[0]
        return ends[int(lengths(transform(fit.ideal_poses()[ends], part.mean(0)) - body.mean(0)).argmin())]

    def _frame_in_part(self) -> np.ndarray:
        frames = np.array([transfer_frame(f.frame, part, self._part)[0] for f, part in zip(self._fits, self._parts)])
        z = unit(frames[:, :3, 2].mean(0))
        origin = self._front(z) if self.kind == PRISMATIC else frames[:, :3, 3].mean(0)
        return pose_from(_manhattan_axes(self._part, z), origin)

    def _front(self, axis: np.ndarray) -> np.ndarray:
        """(3,): the outermost point at which a closed sliding part meets its body.

        It says how far the part is out. Its rear would not, since a drawer may be shorter than its cabinet.
        """
        points, body = transform(self._closed_poses[0], self._parts[0]), self._bodies[0]
        gaps, direction = Surface(body).gaps(points)[0], self._closed_poses[0][:3, :3] @ self._fits[0].frame[:3, 2]
        outwards = np.copysign(1, (points.mean(0) - body.mean(0)) @ direction) * axis
        touching = self._part[gaps <= np.percentile(gaps, _IN_CONTACT)]
        return touching[(touching @ outwards).argmax()]

    def _frame_in_body(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """That frame, and per demonstration the position at its closed end and the part's scale along the axis."""
        frames, scales, distances = [], [], []
        for pose, part, body in zip(self._closed_poses, self._parts, self._bodies):
            on_part, own_scales = transfer_frame(self.in_part, self._part, part)
            frames.append(transfer_frame(pose @ on_part, body, self._body)[0])
            scales.append(own_scales[2])
            centre = transform(frames[-1] @ invert(self.in_part), self._part.mean(0))
            distances.append(lengths(centre - self._body.mean(0)))
        relative = invert(frames[int(np.argmin(distances))]) @ np.array(frames)
        offsets = relative[:, 2, 3] if self.kind == PRISMATIC else angle_about_z(relative)
        if self.kind == SCREW:  # each lid is seated at a heading of its own
            headings = pose_from(rotation_from(np.outer(-offsets, (0, 0, 1))))
            return mean_pose(frames @ headings), np.zeros(len(frames)), np.array(scales)
        return mean_pose(frames @ screw_motion(self.kind, 0.0, -offsets)), offsets, np.array(scales)

    def joint(self, starts: np.ndarray, ends: np.ndarray) -> Joint:
        """For one stroke, between the (N,) positions that the demonstrations give."""
        travels = ends - starts
        starts_vary = starts.std() > _VARIED * np.abs(travels).mean()
        relative = self.kind != SCREW and starts_vary and travels.std() < _CLEARLY_LESS * ends.std()
        relative |= self.kind == REVOLUTE and np.abs(travels).mean() > 2 * np.pi  # whole turns do not show in a scene
        scaled = self.kind == PRISMATIC and np.ptp(self.scales) > _VARIED and len(ends) > 2
        scaled = scaled and (ends / self.scales).std() < _CLEARLY_LESS * ends.std()
        end = float(np.median(ends / self.scales if scaled else ends))
        start = end - float(np.median(travels)) if relative else float(np.median(starts))
        return Joint(self.kind, self.pitch, self.in_body, self.in_part, start, end, bool(relative), bool(scaled))


def _constraints(joint: Joint, leg: Leg) -> tuple[int, list[Finding]]:
    """A joint in K-VIL's terms: a rail is a line, and a hinge is two points that keep their places.

    Returns the point index of the local frame on the body, and the constraints in that.
    """
    frame = int(lengths(leg.master.canonical - joint.in_body[:3, 3]).argmin())
    moment, part = leg.moment(np.ones(len(leg.paths))), transform(invert(joint.in_part), leg.slave.canonical)
    ends, certainty = moment.local(frame), confidence(moment.spare(0), 0, 1)
    if joint.kind == PRISMATIC:
        index = int(lengths(part).argmin())
        rail = Manifold.flat(ends[:, index].mean(0), joint.in_body[None, :3, 2])
        return frame, [Finding("p2l", index, rail, certainty)]
    radii = lengths(part[:, :2])
    near = np.flatnonzero(radii < radii.min() + _AT_THE_AXIS * leg.slave.size)
    indices = dict.fromkeys(near[[part[near, 2].argmin(), part[near, 2].argmax()]].tolist())
    indices = indices if joint.kind == REVOLUTE else dict.fromkeys([int(radii.argmin())])
    return frame, [Finding("p2p", index, flat_manifold(ends[:, index], 0), certainty) for index in indices]


def joint_stages(cast: Cast, part: str, articulation: Articulation) -> list[Stage]:
    """The motions of a part along its joint. The `cast` uses the demonstrations of the `articulation`."""
    shared, fits, stages = _SharedJoint(cast, part, articulation), list(articulation.fits.values()), []
    strokes = np.array([fit.strokes() for fit in fits])  # by demonstration and stroke: its first and its last frame
    times = np.array([fit.time[own] for fit, own in zip(fits, strokes)])
    for number in range(strokes.shape[1]):
        # The farthest positions, since the frames of a stroke leave out its slow beginning and end.
        before = strokes[:, number - 1, 1] if number else np.zeros(len(fits), int)
        after = strokes[:, number + 1, 0] if number + 1 < strokes.shape[1] else [len(fit.time) - 1 for fit in fits]
        starts = np.array(
            [np.median(own[a : b + 1]) for own, a, b in zip(shared.positions, before, strokes[:, number, 0])]
        )
        ends = np.array(
            [np.median(own[a : b + 1]) for own, a, b in zip(shared.positions, strokes[:, number, 1], after)]
        )
        joint = shared.joint(starts, ends)
        leg = cast.leg_between(part, articulation.body, dict(zip(articulation.fits, times[:, number])))
        none, whole = np.zeros(len(fits)), np.ones(len(fits))
        stage = leg.stage(GOAL, leg.moment(whole), *_constraints(joint, leg), none, whole)
        dwell = float(np.median(times[:, number + 1, 0] - times[:, number, 1])) if number + 1 < len(times[0]) else 0.0
        stages.append(replace(stage, phase=1.0, holds=[], joint=joint, dwell=dwell if dwell >= SHORTEST_DWELL else 0.0))
    return stages
