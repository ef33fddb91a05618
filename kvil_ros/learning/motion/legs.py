"""The ways of all takes from one place to the next, relative to one master, and the stages that they give."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.geometry.rigid import invert, rotation_from, rotation_vector_of, transform
from kvil_ros.learning.constraints.evidence import Finding, Moment
from kvil_ros.learning.motion.holds import level_hold
from kvil_ros.learning.paths import PROBES, Path
from kvil_ros.learning.preprocessing.shapes import Category
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.skill.frames import orientation
from kvil_ros.skill.guide import Guide
from kvil_ros.skill.model import BACK, Constraint, Stage
from kvil_ros.skill.primitive import Primitive

_SAMPLES = 50
_MIN_TOLERANCE = 0.004  # metres; nobody places an object more exactly by hand
_BENT = 0.15  # radians by which the mean turn may depart from one about a fixed axis
_SMOOTHED = 0.7  # of a single frame's noise, which is left after smoothing
_TOLERANCE_SHARE = 0.02  # of the slave's size at least,
_MAX_TOLERANCE_SHARE = 0.1  # and at most
_COARSE_POINTS = 20  # with which the nearest moments are picked
_COARSELY = 0.2  # the share by which a gap may be too long then,
_FINELY = 0.05  # and in those moments
_SHORTEST = 0.1  # seconds
_LEAST_TURN = 0.05  # radians that are spread evenly over every way


@dataclass(frozen=True, eq=False)
class Leg:
    """One stretch of the task, as each take went it.

    Attributes:
        paths: One per take.
        sources: (N,), the index of each take's demonstration.
        frames: (N, J, 4, 4), the local frames on each master's shape.
    """

    paths: list[Path]
    sources: np.ndarray
    frames: np.ndarray
    slave: Category
    master: Category
    master_name: str
    planar: bool
    settings: LearningSettings

    @property
    def tolerance(self) -> float:
        """Metres of spread per axis that count as none: the user's, or else by the slave's size and the noise."""
        size = self.slave.size
        noise = max(self.slave.noise, self.master.noise, *(_SMOOTHED * path.slave.noise for path in self.paths))
        return self.settings.tolerance * size or min(
            max(_TOLERANCE_SHARE * size, 3 * noise, _MIN_TOLERANCE), _MAX_TOLERANCE_SHARE * size
        )

    def moment_of(self, points: np.ndarray) -> Moment:
        """With the slave's (N, P, 3) points."""
        space = 2 if self.planar else 3
        return Moment(
            points, self.frames, self.slave, self.master, space, self.tolerance, self.settings.angle_tolerance
        )

    def moment(self, phases: np.ndarray) -> Moment:
        """With each take at its own of (N,) phases."""
        return self.moment_of(np.array([path.points(np.array([phase]))[0] for path, phase in zip(self.paths, phases)]))

    def times(self, phases: np.ndarray) -> np.ndarray:
        """(N,) seconds at which the takes reach their (N,) phases."""
        return np.array([path.time_at(phase) for path, phase in zip(self.paths, phases)])

    def least_gap(self, times: list[np.ndarray]) -> float:
        """The least distance between the two objects' points at each take's `times`, on average over the takes."""
        gaps = []
        for path, own in zip(self.paths, times):
            points = path.points_at(own)
            tree, coarse = KDTree(path.master.shape), points[:, :: 1 + points.shape[1] // _COARSE_POINTS]
            nearest = np.argsort(tree.query(coarse, eps=_COARSELY)[0].min(1))[:4]
            gaps.append(tree.query(points[nearest], eps=_FINELY)[0].min())
        return float(np.mean(gaps))

    def stage(
        self, role: str, moment: Moment, frame: int, findings: list[Finding], starts: np.ndarray, ends: np.ndarray
    ) -> Stage:
        """The way between two (N,) phases to the constraints of a `moment`. Its phase is the length of that way."""
        probes = farthest_points(self.slave.canonical, PROBES)
        indices = np.r_[[finding.keypoint for finding in findings], probes]
        phases = np.linspace(starts, ends, _SAMPLES).T
        pieces = np.array([path.points(own, indices) for path, own in zip(self.paths, phases)])
        local = transform(invert(self.frames[:, None, frame]), pieces)
        # With a pivot, the others say how the object is turned, so their manifolds travel with it.
        carried = local[:, :, 0] - local[:, -1:, 0] if findings[0].type == "p2p" else 0
        at_end = moment.local(frame)
        constraints = [_constraint(f, local[:, :, i], at_end[:, f.keypoint], carried) for i, f in enumerate(findings)]

        rotations = orientation(self.slave.canonical[probes], local[:, :, len(findings) :])
        level = None if self.planar else level_hold(local[:, :, 0], rotations, role == BACK)
        shown = np.c_[self.sources, self.times(starts), self.times(ends)]
        return Stage(
            phase=float(np.mean([path.length for path in self.paths] * (ends - starts))),
            duration=max(float(np.median(shown[:, 2] - shown[:, 1])), _SHORTEST),
            frame=frame,
            constraints=constraints,
            posture=moment.posture(frame),
            turning=_turning(rotations),
            spreads=np.sqrt(at_end.var(0).sum(-1)),
            clearance=self.least_gap([path.time_at(own[::-4]) for path, own in zip(self.paths, phases)]),
            master=self.master_name,
            role=role,
            shown=shown,
            guide=Guide.fit(local[:, :, 0], rotations),
            holds=[level] if level else [],
        )


def needs_guide(stage: Stage) -> bool:
    """Whether the keypoints' own primitives, which turn the slave the shortest way, would do something else."""
    assert stage.guide is not None
    rotations = stage.guide.rotations
    shortest = rotation_from(np.outer(stage.turning, rotation_vector_of(rotations[-1] @ rotations[0].T))) @ rotations[0]
    return bool(stage.holds) or lengths(rotation_vector_of(rotations @ shortest.swapaxes(1, 2))).max() > _BENT


def _turning(rotations: np.ndarray) -> np.ndarray:
    """(S,) from 0 to 1, for (N, S, 3, 3) rotations."""
    left = lengths(rotation_vector_of((rotations @ rotations[:, -1:].swapaxes(-1, -2)).reshape(-1, 3, 3)))
    # With no turn at all, the share follows the path.
    left = left.reshape(len(rotations), -1).mean(0) + _LEAST_TURN * np.linspace(1, 0, _SAMPLES)
    return np.maximum.accumulate(1 - left / left[0])


def _constraint(finding: Finding, paths: np.ndarray, positions: np.ndarray, carried: np.ndarray | int) -> Constraint:
    """The keypoint's (N, S, 3) paths and (N, 3) positions are in the local frame."""
    manifold = finding.manifold
    if manifold.dimension:
        paths = manifold.distances((paths - carried).reshape(-1, 3)).reshape(len(paths), -1, 1)
    spread = float(np.sqrt(np.mean(manifold.distances(positions) ** 2)))
    return Constraint(
        finding.type, finding.keypoint, manifold, positions.copy(), spread, finding.confidence, Primitive.fit(paths)
    )
