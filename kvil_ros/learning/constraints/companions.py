"""Further keypoints: the fewest and best separated that fix freedoms which the first leaves open."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import unit
from kvil_ros.learning.constraints.anchor import flat_manifold
from kvil_ros.learning.constraints.evidence import CONCLUSIVE, Finding, Moment, confidence
from kvil_ros.learning.constraints.principal import (
    HELD_OUT_SLACK,
    cross_validated_miss,
    principal_manifold,
    quadratic_miss,
)
from kvil_ros.learning.constraints.search import scatter_of
from kvil_ros.skill.manifold import Manifold
from kvil_ros.skill.model import CURVED, TYPES

_CLUSTER = 0.15  # of the slave's size
_MAX_CANDIDATES = 400
_NEW_FREEDOM = 0.1
_UNSUPPORTED = 0.7  # of the tolerance, where the whole object's turning does not back a constraint
_LEVER_FOR_A_MANIFOLD = 0.4  # of the longest lever
_LEAST_LEVER = 0.15  # of the slave's size
_LEAST_NOISE = 0.002  # metres, so that no point wins by a spread that is luck
_SQUARELY = 0.6  # of the most that a point with its lever could fix
_ARC = 1.4  # turns the spread along an arc, times its angle, into its height
_HELD = 0.05  # the singular value from which a motion is fixed
_ALIGNING_SLACK = 0.6  # tolerances by which an aligned manifold may fit worse


class Companions:
    """Searches in the first keypoint's frame."""

    def __init__(self, moment: Moment, frame: int) -> None:
        self._moment, self._local, self._posture = moment, moment.local(frame), moment.posture(frame)
        self._steady, self._hinged = moment.is_steady(self._posture), moment.is_hinged(self._posture)

    def complete(self, first: Finding) -> list[Finding]:
        """The first constraint and up to two more, the strongest first."""
        kinds = self._moment.types()
        # Beside any other keypoint, rigidity alone keeps a point on some surface.
        weaker = [kind for kind in kinds[kinds.index(first.type) :] if kind != "p2S" or first.type == kind]
        second = next((found for kind in weaker for found in self._find(kind, [first])), None)
        if second is None:
            return [self._aligned(first, None)]
        if second.type == first.type != "p2p":
            first = next(self._find(first.type, [second]), first)  # the two ends of an edge, not its middle
        findings = [first, second]
        if second.type == first.type and TYPES[first.type] != 1 and self._moment.space == 3:
            findings += [found for found in [next(self._find(first.type, findings), None)] if found]
        return [self._aligned(finding, first if first.type == "p2p" else None) for finding in findings]

    def _levers(self, chosen: list[Finding]) -> np.ndarray:
        """(P,) distances from the chosen keypoint, or from the line through both."""
        points = self._moment.slave.canonical - self._moment.slave.canonical[chosen[0].keypoint]
        return lengths(points if len(chosen) == 1 else np.cross(points, unit(points[chosen[1].keypoint])))

    def _find(self, kind: str, chosen: list[Finding]) -> Iterator[Finding]:
        """Credible constraints of one type, the best first."""
        moment, dimension, curved = self._moment, TYPES[kind], kind in CURVED
        spare, levers = moment.spare(dimension, curved), self._levers(chosen)
        pivot = chosen[0].type == "p2p"
        if not (self._steady or spare > CONCLUSIVE) or (spare < 1 and not pivot):
            return
        # Seen from a pivot, the person's miss of the goal cancels, and what is left is an angle.
        positions = self._local - self._local[:, [chosen[0].keypoint]] if pivot else self._local
        tolerance = (
            moment.angle_tolerance * levers
            if pivot
            else np.maximum(moment.tolerance, moment.angle_tolerance * levers / 2)
        )
        tolerance = tolerance if self._steady else _UNSUPPORTED * tolerance
        deviation, fits = self._screen(kind, positions, tolerance)
        # Near another keypoint, any arc is short enough to pass for a line, and any cap for a plane.
        least = max(
            _LEVER_FOR_A_MANIFOLD * levers.max() if dimension and (pivot or not self._steady) else 0,
            _LEAST_LEVER * moment.slave.size,
        )
        fits &= moment.slave.trusted & (levers >= least)

        merit = levers / np.hypot(deviation, 0.5 * tolerance + _LEAST_NOISE if pivot else 0.5 * moment.tolerance)
        representatives = self._representatives(
            np.flatnonzero(fits), deviation / (levers + 1e-9) if pivot else deviation
        )
        for index in sorted(representatives, key=lambda index: -merit[index])[: 2 if curved else None]:
            if curved:
                deviation[index] = cross_validated_miss(
                    positions[:, index], dimension, HELD_OUT_SLACK * tolerance[index]
                )
                if not np.isfinite(deviation[index]):
                    continue
            certainty = confidence(spare + 2 * self._steady, deviation[index], tolerance[index])
            found = Finding(kind, index, self._manifold(kind, self._local[:, index]), certainty)
            # Unsupported, it must hold the turn squarely: a plane that nearly touches the pivot's sphere is luck.
            if self._new_freedom(found, chosen) > (
                _NEW_FREEDOM if self._steady else _SQUARELY * levers[index] / moment.slave.size
            ):
                yield found

    def _screen(self, kind: str, positions: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (N, P, 3) positions: each point's spread across such a manifold, and whether it may lie on one."""
        moment, dimension = self._moment, TYPES[kind]
        scatter = scatter_of(positions.swapaxes(1, 2))
        if kind == "p2P" and self._hinged:  # turning about one axis keeps points in planes across it, and in no others
            deviation = (positions @ self._posture.axis).std(0, ddof=1)
            return deviation, (deviation <= tolerance) & (moment.extent(scatter, 1) >= tolerance)
        wide = moment.extent(scatter, dimension) >= tolerance
        if kind in CURVED:
            deviation = quadratic_miss(positions.swapaxes(0, 1), dimension)
            return deviation, wide & (deviation <= 2 * tolerance)
        deviation = np.sqrt(scatter[dimension] / max(len(moment) - dimension - 1, 1))
        if kind == "p2l" and self._hinged:  # away from the axis, points are on arcs, however straight a few look
            across = scatter_of(np.cross(positions, self._posture.axis).swapaxes(1, 2)).sum(0) / len(moment)
            wide &= np.sqrt(across) * self._posture.twist / _ARC <= tolerance / moment.unsteadiness  # the arc's height
        return deviation, wide & (deviation <= tolerance)

    def _manifold(self, kind: str, positions: np.ndarray) -> Manifold:
        if kind == "p2P" and self._hinged:
            return Manifold.flat(positions.mean(0), np.linalg.svd(self._posture.axis[None])[2][1:])
        return (principal_manifold if kind in CURVED else flat_manifold)(positions, TYPES[kind])

    def _representatives(self, indices: np.ndarray, spread: np.ndarray) -> list[int]:
        """Agglomerative clusters on the object, each by its point of least spread."""
        indices = indices[:: 1 + len(indices) // _MAX_CANDIDATES]
        if len(indices) < 2:
            return indices.tolist()
        slave = self._moment.slave
        labels = fcluster(linkage(slave.canonical[indices], "average"), _CLUSTER * slave.size, "distance")
        return [int(indices[labels == label][spread[indices[labels == label]].argmin()]) for label in np.unique(labels)]

    def _new_freedom(self, candidate: Finding, chosen: list[Finding]) -> float:
        """How far a unit rigid motion that keeps the chosen constraints can break the candidate."""
        # At one real pose: the mean of positions along an arc is no place where the object ever was.
        turns = np.trace(self._moment.rotations @ self._moment.rotations.sum(0).T, axis1=1, axis2=2)
        points = self._local[int(turns.round(9).argmax())]

        def jacobian(finding: Finding) -> np.ndarray:
            normals = finding.manifold.normals(points[finding.keypoint])
            lever = (points[finding.keypoint] - points[chosen[0].keypoint]) / self._moment.slave.size
            return np.hstack([normals, np.cross(lever, normals)])

        _, strengths, motions = np.linalg.svd(np.vstack([jacobian(finding) for finding in chosen]))
        allowed = motions[(strengths > _HELD).sum() :]
        return float(np.linalg.norm(jacobian(candidate) @ allowed.T, 2)) if len(allowed) else 0.0

    def _aligned(self, finding: Finding, pivot: Finding | None) -> Finding:
        """A few points give a direction poorly. The pivot or the whole object's axis gives it better, if it fits."""
        if finding.type not in ("p2l", "p2P") or not self._steady or self._moment.space == 2:
            return finding
        positions, axis = self._local[:, finding.keypoint], self._posture.axis
        origin = positions.mean(0)
        options = [] if pivot is None or finding.type == "p2P" else [unit(origin - pivot.manifold.grid[0, 0])[None]]
        if self._hinged:
            options.append(axis[None] if finding.type == "p2l" else np.linalg.svd(axis[None])[2][1:])
        own = np.sqrt(np.mean(finding.manifold.distances(positions) ** 2))
        slack = _ALIGNING_SLACK * self._moment.tolerance
        if pivot is not None and self._moment.unsteadiness > 1:
            slack = max(slack, self._moment.angle_tolerance * self._levers([pivot])[finding.keypoint])
        for manifold in (Manifold.flat(origin, directions) for directions in options):
            if np.sqrt(np.mean(manifold.distances(positions) ** 2)) <= own + slack:
                return replace(finding, manifold=manifold)
        return finding
