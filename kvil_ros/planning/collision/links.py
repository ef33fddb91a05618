"""The arm's links as its URDF's collision shapes, which Pinocchio reads and Coal tests."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pinocchio
from scipy.spatial import ConvexHull, KDTree

from kvil_ros.common.compiling import compiled
from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.clouds import points_on
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.collision.reach import Reach

try:
    import coal
except ImportError:  # its name until Pinocchio 3.3
    import hppfcl as coal

_VOXEL = 0.008  # metres
_FIXTURE_SPACING, _REACH, _AT_THE_MOUNT = 0.02, 1.6, 0.05  # metres
_APART = 3  # joints between two links, with fewer of which they cannot meet


def _corners(shape: Any) -> np.ndarray:
    """(V, 3) points whose convex hull is about the shape."""
    if isinstance(shape, coal.Box):
        return np.array(list(product((-1, 1), repeat=3))) * shape.halfSide
    if not isinstance(shape, coal.Cylinder | coal.Sphere):
        return np.array(shape.vertices())
    around = np.exp(2j * np.pi * np.arange(24) / 24)
    ring = shape.radius * np.c_[around.real, around.imag, np.zeros(24)]
    if isinstance(shape, coal.Cylinder):
        return np.vstack([ring + (0, 0, side * shape.halfLength) for side in (-1, 1)])
    latitudes = np.linspace(-np.pi / 2, np.pi / 2, 11)
    return np.vstack([np.cos(angle) * ring + (0, 0, np.sin(angle) * shape.radius) for angle in latitudes])


def triangles_of(shape: Any) -> np.ndarray:
    """The (F, 3, 3) triangles of one of Coal's shapes. A mesh need not be convex: a table and a wall may be one."""
    if isinstance(shape, coal.BVHModelBase):
        faces = [[shape.tri_indices(face)[corner] for corner in range(3)] for face in range(shape.num_tris)]
        return np.array(shape.vertices())[faces]
    hull = ConvexHull(_corners(shape), qhull_options="QJ")
    return hull.points[hull.simplices]


def collision_shapes(model: pinocchio.Model, urdf: str) -> list[Any]:
    """Pinocchio's geometry objects, for the `model` that was built from that URDF."""
    try:
        geometry = pinocchio.buildGeomFromUrdfString(model, urdf, pinocchio.COLLISION)
    except (ValueError, RuntimeError) as error:
        raise KvilError(f"the URDF's collision shapes cannot be read: {str(error).splitlines()[0]}") from error
    return list(geometry.geometryObjects)


def _parent_of(frame: pinocchio.Frame) -> int:
    """The index of the frame before it. Pinocchio 3 renamed the attribute."""
    return frame.parentFrame if hasattr(frame, "parentFrame") else frame.previousFrame


@compiled
def highest_planes(planes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of (P, 3) points, its largest height above any of (F, 4) planes, and that plane's index."""
    heights, indices = np.full(len(points), -np.inf), np.zeros(len(points), np.int64)
    for n in range(len(points)):
        x, y, z, highest, best = points[n, 0], points[n, 1], points[n, 2], -np.inf, 0
        for index in range(len(planes)):
            height = planes[index, 0] * x + planes[index, 1] * y + planes[index, 2] * z + planes[index, 3]
            if height > highest:
                highest, best = height, index
        heights[n], indices[n] = highest, best
    return heights, indices


@dataclass(frozen=True, eq=False)
class Solid:
    """One collision shape of the link `name`. All but the `shape` is in the frame of the `joint` that carries it.

    Attributes:
        joint: 0 for the base, 1 for the first joint, and so on.
        corners, planes: Its convex hull: (V, 3), and (F, 4) outward normals with offsets.
        centre, radius: A sphere around it.
    """

    name: str
    joint: int
    shape: Any
    placement: np.ndarray
    corners: np.ndarray
    planes: np.ndarray
    centre: np.ndarray
    radius: float

    @staticmethod
    def of(name: str, joint: int, shape: Any, placement: np.ndarray) -> "Solid":
        """From one of Coal's shapes, with its (4, 4) `placement` in the frame of the `joint` that carries the link."""
        hull = ConvexHull(transform(placement, _corners(shape)), qhull_options="QJ")
        corners = hull.points[hull.vertices]
        centre, planes = (corners.min(0) + corners.max(0)) / 2, np.unique(hull.equations.round(5), axis=0)
        return Solid(name, joint, shape, placement, corners, planes, centre, float(lengths(corners - centre).max()))

    @staticmethod
    def box(name: str, joint: int, size: np.ndarray, placement: np.ndarray) -> "Solid":
        """A box of (3,) metres, with its (4, 4) `placement` in the frame of the `joint` that carries it."""
        return Solid.of(name, joint, coal.Box(*size), placement)

    def placed(self, frames: np.ndarray) -> Any:
        """Coal's pose of the shape, for the joints' (N + 1, 4, 4) frames."""
        pose = frames[self.joint] @ self.placement
        return _Pose(pose[:3, :3], pose[:3, 3])

    def gaps(self, frames: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (P,) signed metres from its convex hull to (P, 3) points, and the hull's (P, 3) normals there.

        The distance is that to the farthest face's plane, which is too short near an edge. `frames` are the joints' (N
        + 1, 4, 4).
        """
        heights, indices = highest_planes(self.planes, transform(invert(frames[self.joint]), points))
        return heights, self.planes[indices, :3] @ frames[self.joint, :3, :3].T


_Pose = getattr(coal, "Transform3s", None) or coal.Transform3f


def _meet(first: Any, first_pose: Any, second: Any, second_pose: Any, margin: float) -> bool:
    """Whether two of Coal's shapes, each at its pose, come within `margin` metres of each other."""
    request = coal.CollisionRequest()
    request.security_margin = margin
    return bool(coal.collide(first, first_pose, second, second_pose, request, coal.CollisionResult()))


class Cloud:
    """(P, 3) `points` in the base frame, as links are tested against them."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self.tree, self.octree = points, KDTree(points), coal.makeOctree(points, _VOXEL)


class Links(Reach):
    """An arm's collision shapes.

    Attributes:
        solids: Those of the base and of the joints up to the tool. A gripper's fingers are not among them.
        fixtures: (F, 3) points in the base frame on the URDF's other fixed shapes, such as a table or a wall.
    """

    def __init__(self, urdf: str, base: str, tool: str) -> None:
        super().__init__(urdf, base, tool)
        shapes = collision_shapes(self._model, urdf)
        joints, own_base = [0, *self._chain], self._base_link()
        fixed = [one for one in shapes if one.parentJoint == 0 and one.parentFrame != own_base]
        self.solids = [
            Solid.of(
                one.name.rpartition("_")[0],
                joints.index(one.parentJoint),
                one.geometry.clone(),
                one.placement.homogeneous,
            )
            for one in shapes
            if one.parentJoint in self._chain or one.parentFrame == own_base
        ]
        if not any(solid.joint for solid in self.solids):
            raise KvilError("the URDF has no collision shapes, so the dry run cannot know the arm's links")
        self.tool_placement = self._model.frames[self._tool].placement.homogeneous  # in the last joint's frame
        self.fixtures = self._fixture_points(fixed)

    def _base_link(self) -> int:
        """The frame of the link that carries the first joint."""
        return _parent_of(self._model.frames[self._model.getFrameId(self._names[0], pinocchio.FrameType.JOINT)])

    def _fixture_points(self, shapes: list[Any]) -> np.ndarray:
        """(F, 3) points on the URDF's fixed shapes within the arm's reach, but for those at its mount."""
        clouds = [np.zeros((0, 3))]
        for one in shapes:
            triangles = transform(self._base_pose @ one.placement.homogeneous, triangles_of(one.geometry))
            clouds.append(points_on(triangles, _FIXTURE_SPACING, _REACH))
        points, frames = np.vstack(clouds), self.frames_at(self._rest)
        for solid in self.solids:
            if solid.joint <= 1 and len(points):
                points = points[solid.gaps(frames, points)[0] > _AT_THE_MOUNT]
        return points


class LinkGroup:
    """Some of an arm's `solids`, tested together. Frames are the joints', (T, N + 1, 4, 4) in the base frame."""

    def __init__(self, solids: list[Solid]) -> None:
        self.solids, self._joints = solids, np.array([solid.joint for solid in solids], int)
        self._centres = np.reshape([(*solid.centre, 1) for solid in solids], (-1, 4, 1))
        self._radii = np.array([solid.radius for solid in solids])

    def _spheres(self, frames: np.ndarray) -> np.ndarray:
        """The (T, S, 3) centres of the solids' bounding spheres."""
        return (frames[:, self._joints] @ self._centres)[..., :3, 0]

    def meets_cloud(self, frames: np.ndarray, cloud: Cloud, margin: float) -> tuple[str, int] | None:
        """The first link that comes within `margin` metres of the cloud, and the index of a point near it, or None."""
        gaps = cloud.tree.query(self._spheres(frames), distance_upper_bound=self._radii.max() + margin)[0]
        for time, number in np.argwhere(gaps < self._radii + margin):
            solid = self.solids[number]
            if _meet(solid.shape, solid.placed(frames[time]), cloud.octree, _Pose(), max(margin - _VOXEL / 2, 0.0)):
                return solid.name, int(solid.gaps(frames[time], cloud.points)[0].argmin())
        return None

    def meets_table(self, frames: np.ndarray, table: np.ndarray, margin: float) -> str:
        """The name of a link that comes too near to the table, or "". Bounding spheres rule most links out first.

        Args:
            frames: (T, N + 1, 4, 4), the poses of the arm's root and joints.
            table: (4,), the plane's upward normal and its offset, in the same frame.
            margin: Metres.
        """
        heights = self._spheres(frames) @ table[:3] + table[3]
        for number in np.flatnonzero((heights < self._radii + margin).any(0)):
            solid = self.solids[number]
            planes = table @ frames[:, solid.joint]
            if (planes[:, :3] @ solid.corners.T + planes[:, 3:]).min() < margin:
                return solid.name
        return ""

    def meeting_pairs(self, frames: np.ndarray) -> set[tuple[str, str]]:
        """Self-collision: the names of the pairs of links that touch, of those that are three joints apart or more."""
        spheres, pairs = self._spheres(frames), set()
        near = lengths(spheres[:, :, None] - spheres[:, None]) < self._radii[:, None] + self._radii
        for time, first, second in np.argwhere(near & (self._joints[:, None] - self._joints >= _APART)):
            one, other = self.solids[first], self.solids[second]
            if _meet(one.shape, one.placed(frames[time]), other.shape, other.placed(frames[time]), 0.0):
                pairs.add((one.name, other.name))
        return pairs
