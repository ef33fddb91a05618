"""How nearly a whole shape is round or mirror symmetric. Its points are in metres, with z up, and evenly spread."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import diameter
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform

_PROBES = 300  # the first points, which stand for all
_NEARLY_ALL, _BODY = 99, 80  # percentiles of them: all but noise, and those that are no handle
_ALIGNING = 15  # steps of ICP
_MIRROR_PLANES = 90  # that are tried
_SYMMETRIC = 0.02  # of its size, by which a symmetric shape may miss its mirror image, besides the gaps between points
_LOPSIDED = 0.35  # times as much as such a shape bends symmetrically, it bends to one side


def gap_to(surface: KDTree, points: np.ndarray) -> float:
    """Metres from a `surface` within which nearly all of a shape's (P, 3) points lie."""
    return float(np.percentile(surface.query(points[:_PROBES])[0], _NEARLY_ALL))


@dataclass(frozen=True, eq=False)
class QuarterTurn:
    """A turn of a shape about z that leaves its body in place.

    Attributes:
        pose: (4, 4), the turn in the shape's frame.
        gap: Metres by which a handle, a spout or a corner then stands off the unturned shape.
    """

    pose: np.ndarray
    gap: float

    @staticmethod
    def of(points: np.ndarray) -> "QuarterTurn":
        """Turn (P, 3) points about their middle, and shift the body back onto itself by trimmed ICP."""
        surface, turn, middle = KDTree(points), rotation_from([0, 0, np.pi / 2]), points.mean(0)
        pose = pose_from(turn, middle - turn @ middle)
        for _ in range(_ALIGNING):
            turned = transform(pose, points[:_PROBES])
            gaps, nearest = surface.query(turned)
            pose[:3, 3] += (points[nearest] - turned)[gaps <= np.percentile(gaps, _BODY)].mean(0)
        return QuarterTurn(pose, gap_to(surface, transform(pose, points)))


def mostly_symmetric(points: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """(P, 3, K) modes with less of what would spoil the best upright mirror plane of (P, 3) points, if they have one.

    Others of a symmetric kind are symmetric too. So what a camera sees of one side tells where the other is.
    """
    tree, middle = KDTree(points), points.mean(0)
    azimuths = np.linspace(0, np.pi, _MIRROR_PLANES, endpoint=False)
    normals = np.c_[np.cos(azimuths), np.sin(azimuths), 0 * azimuths]
    reflections = np.eye(3) - 2 * normals[:, :, None] * normals[:, None]
    gaps = tree.query((points[:_PROBES] - middle) @ reflections + middle)[0]
    misses = np.sqrt(np.mean(gaps**2, 1))
    spacing = np.median(tree.query(points[:_PROBES], 2)[0][:, 1])
    if misses.min() > _SYMMETRIC * diameter(points) + spacing / 2:
        return modes
    reflection = reflections[misses.argmin()]
    twins = tree.query((points - middle) @ reflection + middle)[1]
    symmetric = (modes + reflection @ modes[twins]) / 2
    return symmetric + _LOPSIDED * (modes - symmetric)
