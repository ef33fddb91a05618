"""One slave's paths to its via-points and goal, each with movement primitives."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.geometry.rigid import invert, rotation_vector_of, transform
from kvil_ros.learning.evidence import Finding, Moment
from kvil_ros.learning.paths import Path
from kvil_ros.learning.selection import select
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.learning.shapes import Category
from kvil_ros.learning.via import find_via_phases
from kvil_ros.skill.frames import orientation
from kvil_ros.skill.model import Constraint, Stage
from kvil_ros.skill.primitive import Primitive

_SAMPLES = 50
_MIN_TOLERANCE = 0.004  # metres; nobody places an object more exactly by hand


@dataclass(frozen=True, eq=False)
class SlaveStudy:
    """All demonstrations of one slave. `frames` is (N, J, 4, 4), the local frames on each master's shape."""

    paths: list[Path]
    frames: np.ndarray
    slave: Category
    master: Category
    planar: bool
    settings: LearningSettings

    @property
    def tolerance(self) -> float:
        size = self.slave.size
        noise = max(self.slave.noise, self.master.noise, *(0.7 * path.slave.noise for path in self.paths))
        return self.settings.tolerance * size or min(max(0.02 * size, 3 * noise, _MIN_TOLERANCE), 0.1 * size)

    def moment(self, phases: np.ndarray) -> Moment:
        points = np.array([path.points(np.array([phase]))[0] for path, phase in zip(self.paths, phases)])
        space = 2 if self.planar else 3
        return Moment(
            points, self.frames, self.slave, self.master, space, self.tolerance, self.settings.angle_tolerance
        )

    def stages(self, goal: Moment) -> list[Stage]:
        at_goal = select(goal, insist=True)
        assert at_goal is not None
        stages, before = [], np.zeros(len(goal))
        for phases in find_via_phases(self.paths, goal, at_goal[0], at_goal[1][0], self.settings.time_steps):
            moment = self.moment(phases)
            if (found := select(moment, insist=False)) is not None:
                stages.append(self._stage(moment, *found, before, phases))
                before = phases
        return [*stages, self._stage(goal, *at_goal, before, np.ones(len(goal)))]

    def _stage(
        self, moment: Moment, frame: int, findings: list[Finding], starts: np.ndarray, ends: np.ndarray
    ) -> Stage:
        probes = farthest_points(self.slave.canonical, 12)
        rows = np.r_[[finding.keypoint for finding in findings], probes]
        pieces = [
            path.points(np.linspace(start, end, _SAMPLES), rows) for path, start, end in zip(self.paths, starts, ends)
        ]
        local = transform(invert(self.frames[:, None, frame]), np.array(pieces))
        # With a pivot, the others say how the object is turned, so their manifolds travel with it.
        carried = local[:, :, 0] - local[:, -1:, 0] if findings[0].type == "p2p" else 0
        constraints = [_constraint(finding, local[:, :, i], carried) for i, finding in enumerate(findings)]

        rotations = orientation(self.slave.canonical[probes], local[:, :, len(findings) :])
        left = lengths(rotation_vector_of((rotations @ rotations[:, -1:].swapaxes(-1, -2)).reshape(-1, 3, 3)))
        left = left.reshape(len(local), -1).mean(0) + 0.05 * np.linspace(
            1, 0, _SAMPLES
        )  # no turn: keep pace with the path
        turning = np.maximum.accumulate(1 - left / left[0])
        durations = [path.time_at(end) - path.time_at(start) for path, start, end in zip(self.paths, starts, ends)]
        spreads = np.sqrt(moment.spreads.scatter[:, frame].sum(0) / len(moment))
        clearance = float(moment.spreads.clearance.min())
        duration = max(float(np.median(durations)), 0.1)
        return Stage(
            float(ends.mean()), duration, frame, constraints, moment.posture(frame), turning, spreads, clearance
        )


def _constraint(finding: Finding, paths: np.ndarray, carried: np.ndarray | int) -> Constraint:
    """`paths` is (N, S, 3), the keypoint's in the local frame."""
    manifold, positions = finding.manifold, paths[:, -1].copy()
    if manifold.dimension:
        paths = manifold.distances((paths - carried).reshape(-1, 3)).reshape(len(paths), -1, 1)
    spread = float(np.sqrt(np.mean(manifold.distances(positions) ** 2)))
    return Constraint(
        finding.type, finding.keypoint, manifold, positions, spread, finding.confidence, Primitive.fit(paths)
    )
