"""What a picture shows that is no table, floor or wall, as samples that are evenly spread in space."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kvil_ros.common.compiling import compiled
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.picture import Picture, Pixels, Window, depth_tolerance, pixels_of
from kvil_ros.perception.planes import MAX_RANGE, Plane
from kvil_ros.perception.segmentation.region import Region

_ON_PLANE = 1.1  # depth tolerances
_SUNKEN, _UNSEEN = 0.03, 0.1  # metres: of a rough pose in its plane, and of a plane behind other things
_LEVEL, _TABLE_TOP = 0.5, 0.06  # of a normal along the image's up, and metres of thickness
_BEHIND, _FEW = 0.02, 0.15  # metres, and a share of the samples
_EDGE_WEIGHT = 3.0  # times as many samples near an outline: handles and tips are little else, and tasks happen there
_EDGE_WIDTH, _EDGE_STEP = 3, 0.012  # pixels, and metres of depth
_CLEAR_OF_THE_LENS = 1.2  # radii from the camera; a nearer ball may fill the image
_LOT_ACROSS = 0.7548776662  # the inverse of the plastic number,
_LOT_DOWN = 0.5698402910  # and its square


@dataclass(frozen=True, eq=False)
class SceneCloud:
    """(N, 3) `points` and `color_features` in the camera's frame, `density` to the square metre.

    Their first so many are spread evenly too.

    `matches` are (M, 6): points in a model's frame, and the rays with z = 1 on which optical flow has found them.
    `footing` is (2, 4): the plane that the object stands on, in the camera's frame and in its model's.
    `grasp` is (2, 3): the fingers that hold it, likewise.

    A cloud of a mask also has that (H, W) `silhouette`, and (R, 3) `rays` with z = 1 through those of its pixels that
    have no depth. They are as dense as the points, and say that the object is somewhere along them.
    """

    picture: Picture
    planes: Sequence[Plane]
    points: np.ndarray
    color_features: np.ndarray
    density: float
    matches: np.ndarray = field(default_factory=lambda: np.zeros((0, 6)))
    footing: np.ndarray | None = None
    grasp: np.ndarray | None = None
    rays: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    silhouette: np.ndarray | None = None

    @staticmethod
    def within(
        picture: Picture, planes: Sequence[Plane], centre: np.ndarray, radius: float, density: float
    ) -> "SceneCloud":
        """Sample what stands off the `planes` in a ball of a picture.

        Args:
            centre, radius: (3,) in the camera's frame, and metres, which may be infinite.
            density: Samples to the square metre.
        """
        # A plane ends somewhere: a shelf's must not cut what stands on the table.
        planes = [plane for plane in planes if _underlies(plane, centre, radius)]
        rows, columns = window_of(picture.camera, centre[None], radius)
        bounds = rows.start, rows.stop, columns.start, columns.stop
        limits = depth_tolerance(0.0), depth_tolerance(1.0) - depth_tolerance(0.0)
        ball = *map(float, centre), float(radius)
        found = _samples(pixels_of(picture), bounds, ball, _equations(planes), limits, float(density))
        # Nor is it a table or a wall if things lie behind it: a chest and an outstretched arm may be in one plane.
        solid = [plane for plane in planes if _count_behind(plane, found[:, :3]) <= _FEW * len(found)]
        if len(solid) < len(planes) and np.isfinite(radius):
            return SceneCloud.within(picture, solid, centre, radius, density)
        found = found[np.argsort(found[:, 6])]
        return SceneCloud(picture, planes, found[:, :3].copy(), found[:, 3:6].astype(np.float32), density)

    @staticmethod
    def of_region(region: Region, window: Window, density: float) -> "SceneCloud":
        """Sample a masked thing alone, `density` to the square metre, in the picture of a `window`.

        The planes beside the mask count as free space.
        """
        picture, mask, own_depth = region.picture(window), region.mask[window], region.own_depth[window]
        distance = np.float32(np.median(region.points[:, 2]))
        whole = replace(picture, depth=np.where(own_depth > 0, own_depth, distance * mask))
        own = SceneCloud.within(whole, [], np.zeros(3), np.inf, density)
        measured = own_depth[picture.camera.pixels_of(own.points)[:2]] > 0
        rays = own.points[~measured] / own.points[~measured, 2:]
        # A real camera bends the table, so the plane that holds the model up is a little beneath it.
        beneath = [replace(plane, offset=plane.offset + _BEHIND) for plane in filter(None, [region.support])]
        points, color_features = own.points[measured], own.color_features[measured]
        return SceneCloud(picture, beneath, points, color_features, density, rays=rays, silhouette=mask)

    @cached_property
    def plane_equations(self) -> np.ndarray:
        """(N, 4) normals and offsets, as compiled functions take them."""
        return _equations(self.planes)


def _count_behind(plane: Plane, points: np.ndarray) -> int:
    """How many of (P, 3) points lie behind a plane. The edge of a table top does not count."""
    is_level = -plane.normal[1] > _LEVEL
    return int(np.sum(plane.heights(points) < -(_TABLE_TOP if is_level else _BEHIND)))


def _underlies(plane: Plane, centre: np.ndarray, radius: float) -> bool:
    """Whether a plane is seen near a ball about a (3,) `centre`, and does not lie in front of it."""
    height = float(plane.heights(centre))
    return height > -_SUNKEN and bool(lengths(plane.points - centre).min() < np.hypot(height, radius + _UNSEEN))


def _equations(planes: Sequence[Plane]) -> np.ndarray:
    """(N, 4): normals and offsets."""
    return np.array([(*plane.normal, plane.offset) for plane in planes], float).reshape(-1, 4)


def window_of(camera: Camera, centres: np.ndarray, radius: float) -> Window:
    """The part of the image in which balls about (N, 3) centres may show. It has a few pixels at least."""
    size, nearest = np.array([camera.width, camera.height]), centres[:, 2].min()
    low, high = np.zeros(2), size
    if nearest > _CLEAR_OF_THE_LENS * radius:
        pixels, slant = camera.project(centres), np.hypot(1, np.abs(centres[:, :2]).max(0) / nearest)
        reach = radius * camera.fx / np.sqrt(nearest**2 - radius**2) * slant
        low, high = pixels.min(0) - reach, pixels.max(0) + reach
    left, top = low.clip(0, size - 4).astype(int).tolist()
    right, bottom = high.clip((left + 4, top + 4), size).astype(int).tolist()
    return slice(top, bottom), slice(left, right)


@compiled
def _is_at_an_edge(depth: np.ndarray, row: int, column: int) -> bool:
    """Whether a pixel has a hole, or something clearly farther, a few pixels beside it."""
    for down, right in ((0, -_EDGE_WIDTH), (0, _EDGE_WIDTH), (-_EDGE_WIDTH, 0), (_EDGE_WIDTH, 0)):
        r, c = min(max(row + down, 0), depth.shape[0] - 1), min(max(column + right, 0), depth.shape[1] - 1)
        if depth[r, c] == 0 or depth[r, c] > depth[row, column] + _EDGE_STEP:
            return True
    return False


@compiled
def _samples(
    pixels: Pixels,
    bounds: tuple[int, int, int, int],
    ball: tuple[float, ...],
    planes: np.ndarray,
    tolerance: tuple[float, float],
    density: float,
) -> np.ndarray:
    """Sample a picture evenly in space, and more densely at edges. Returns (N, 7): place, colour features and priority.

    Each pixel has a fixed priority from a low-discrepancy sequence, so poses in one picture are judged by the same
    samples.

    Args:
        pixels: The depth, the colour features and the intrinsics.
        bounds: The top, bottom, left and right of the part that is looked at.
        ball: The x, y, z and radius, in metres, within which samples must lie.
        planes: (K, 4), on which they must not.
        tolerance: Metres by which depth may miss at no distance, and their growth with its square.
        density: Samples to the square metre.
    """
    depth, image, (fx, fy, cx, cy) = pixels
    top, bottom, left, right = bounds
    found, count = np.empty(((bottom - top) * (right - left), 7)), 0
    for row in range(top, bottom):
        for column in range(left, right):
            z, lot = depth[row, column], _LOT_ACROSS * column + _LOT_DOWN * row
            lot = (lot - int(lot)) * fx * fy / (z * z)
            if not lot < _EDGE_WEIGHT * density or z > MAX_RANGE:
                continue
            x, y = (column - cx) / fx * z, (row - cy) / fy * z
            wanted = (x - ball[0]) ** 2 + (y - ball[1]) ** 2 + (z - ball[2]) ** 2 < ball[3] ** 2
            for n in range(len(planes)):
                height = planes[n, 0] * x + planes[n, 1] * y + planes[n, 2] * z + planes[n, 3]
                wanted &= abs(height) > _ON_PLANE * (tolerance[0] + tolerance[1] * z * z)
            if wanted and _is_at_an_edge(depth, row, column):
                lot /= _EDGE_WEIGHT
            if wanted and lot < density:
                found[count, 0], found[count, 1], found[count, 2], found[count, 6] = x, y, z, lot
                for channel in range(3):
                    found[count, 3 + channel] = image[row, column, channel]
                count += 1
    return found[:count]
