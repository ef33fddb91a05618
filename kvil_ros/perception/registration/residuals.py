"""The residuals of ICP and their Jacobians. Compiled, since a search fits hundreds of poses.

A model is whole, so what it leaves unexplained counts against it, as does every part of it that is in free space. All
is in metres in the camera's frame. These arguments recur:

    places, cosines: The model's (P, 3) points, and the (P,) cosines by which they face the camera.
    body: Those places, their normals, those cosines, and their (P, 3) colour features.
    color_features: (P, 3), those features alone. They are NaN for a point whose colour is not known.
    samples, sample_color_features: (N, 3) points of the depth image, and their (N, 3) colour features.
    pixels: The image's (H, W) depth, its (H, W, 3) colour features, and the intrinsics fx, fy, cx, cy.
    planes: (K, 4) normals and offsets of the table and the walls.
    frame: The model's (4, 4) pose, the (3,) pivot of its turns, and its (P, 3, K) deformation modes.
    bends: How many of those modes are fitted.
    slack: The gap between the model's points, within which a sample may lie beside one at no cost.
    scale: The residual beyond which the robust weight falls off.

An equation is a weighted line of the Jacobian, in a shift, a turn and the modes, followed by the residual.
"""

import math

import numpy as np

from kvil_ros.common.compiling import compiled
from kvil_ros.perception.picture import SAME_COLOR, Pixels

_FACING_AWAY = -0.25  # the cosine towards the camera below which a point is on the far side
_FAR_SIDE_COST = 2.0  # squared scales. The inside of a shell is seldom scanned, and lies just behind its outside
_WALL = 0.004  # metres that such a shell may be thick
_SHADING = 1.5  # the squared distance between colour features that costs nothing
_MAX_COLOR_COST = 4.0  # squared scales
_LONGEST_HOLE, _HOLE_REACH = 16, 2  # pixels
_OUT_OF_RANGE = 10.0  # metres, for a wide hole, in which no colour stands out
_FLAT = 0.005  # metres within which a pixel is on a plane
_NEAREST = 0.05  # metres from the camera
_COMPASS = np.array([(math.cos(n * math.pi / 4), math.sin(n * math.pi / 4)) for n in range(8)])
_INDEX_BITS = 13  # so a model has 8192 points at most
_WIDENING = 1.5  # of the ring on which a way in is sought, from try to try
_FADING = 0.8  # the power with which a far sample loses its pull
FOREIGN = (
    1.3 * SAME_COLOR
)  # between colour features, from which a sample is of something else; it has half its pull there
_OPEN_REACH = 4  # scales within which a point in the open finds its way in,
_OPEN_SCALE = 1.5  # and beyond which that pull fades

Body = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # see `Fit.body`
Freedoms = tuple[np.ndarray, np.ndarray, np.ndarray]  # a model's (4, 4) pose, its (3,) pivot and its (P, 3, K) modes


@compiled
def squared_gap(first: np.ndarray, m: int, second: np.ndarray, n: int) -> float:
    """The squared distance between `first[m]` and `second[n]`, which have three numbers each."""
    return (first[m, 0] - second[n, 0]) ** 2 + (first[m, 1] - second[n, 1]) ** 2 + (first[m, 2] - second[n, 2]) ** 2


@compiled
def placed(pose: np.ndarray, points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move a model's (P, 3) points and normals by its (4, 4) `pose`.

    Also returns the (P,) cosines towards the camera.
    """
    places, turned, cosines = np.empty(points.shape), np.empty(points.shape), np.zeros(len(points))
    for n in range(len(points)):
        for i in range(3):
            places[n, i] = (
                pose[i, 0] * points[n, 0] + pose[i, 1] * points[n, 1] + pose[i, 2] * points[n, 2] + pose[i, 3]
            )
            turned[n, i] = pose[i, 0] * normals[n, 0] + pose[i, 1] * normals[n, 1] + pose[i, 2] * normals[n, 2]
            cosines[n] -= places[n, i] * turned[n, i]
        cosines[n] /= math.sqrt(places[n, 0] ** 2 + places[n, 1] ** 2 + places[n, 2] ** 2)
    return places, turned, cosines


@compiled
def _least(costs: np.ndarray) -> int:
    """`argmin` by vector instructions.

    A cost and its index share one integer: positive floats sort as their bits do.
    """
    bits, low, best = costs.view(np.int32), np.int32(2**_INDEX_BITS - 1), np.int32(2**31 - 1)
    for n in range(len(costs)):
        best = min(best, np.int32((bits[n] & ~low) | np.int32(n)))
    return int(best & low)


@compiled
def nearest(
    places: np.ndarray,
    cosines: np.ndarray,
    color_features: np.ndarray,
    samples: np.ndarray,
    sample_color_features: np.ndarray,
    scale: float,
) -> np.ndarray:
    """Data association: for each sample, the index of the model's point that is most like it in place and colour.

    Trying all pairs is faster than a tree at these sizes, as long as the inner loop can use vector instructions.
    """
    table = np.zeros((8, len(places)), np.float32)
    for n in range(len(places)):
        known = not math.isnan(color_features[n, 0])
        for i in range(3):
            table[i, n], table[3 + i, n] = places[n, i] / scale, color_features[n, i] if known else 0.0
        table[6, n], table[7, n] = 0.5 * known, _FAR_SIDE_COST * (cosines[n] < _FACING_AWAY)
    indices, costs = np.empty(len(samples), np.int64), np.empty(len(places), np.float32)
    shading, most, none = np.float32(_SHADING), np.float32(_MAX_COLOR_COST), np.float32(0)
    for m in range(len(samples)):
        x, y, z = (
            np.float32(samples[m, 0] / scale),
            np.float32(samples[m, 1] / scale),
            np.float32(samples[m, 2] / scale),
        )
        a, b, c = sample_color_features[m, 0], sample_color_features[m, 1], sample_color_features[m, 2]
        for n in range(len(places)):
            dx, dy, dz = table[0, n] - x, table[1, n] - y, table[2, n] - z
            da, db, dc = table[3, n] - a, table[4, n] - b, table[5, n] - c
            unlike = table[6, n] * (da * da + db * db + dc * dc - shading)
            unlike = unlike if unlike > none else none
            costs[n] = dx * dx + dy * dy + dz * dz + table[7, n] + (unlike if unlike < most else most)
        indices[m] = _least(costs)
    return indices


@compiled
def _miss(body: Body, n: int, samples: np.ndarray, m: int, slack: float) -> tuple[float, float, float, float, float]:
    """The offset from the model's point `n` to sample `m`.

    Returns its part along the normal, the length of its sideways part beyond `slack`, and that part's unit direction.
    """
    places, normals, cosines, _ = body
    dx, dy, dz = samples[m, 0] - places[n, 0], samples[m, 1] - places[n, 1], samples[m, 2] - places[n, 2]
    height = dx * normals[n, 0] + dy * normals[n, 1] + dz * normals[n, 2]
    dx, dy, dz = dx - height * normals[n, 0], dy - height * normals[n, 1], dz - height * normals[n, 2]
    aside = math.sqrt(dx * dx + dy * dy + dz * dz) + 1e-9
    if cosines[n] < _FACING_AWAY:
        height += _WALL
    return height, max(aside - slack, 0.0), dx / aside, dy / aside, dz / aside


@compiled
def misses(body: Body, indices: np.ndarray, samples: np.ndarray, slack: float) -> np.ndarray:
    """The (N,) metres from each sample to the surface, at the model's point that `indices` pairs it with."""
    distances = np.empty(len(samples))
    for m in range(len(samples)):
        height, aside, _, _, _ = _miss(body, indices[m], samples, m, slack)
        distances[m] = math.hypot(height, aside)
    return distances


@compiled
def ray_misses(places: np.ndarray, rays: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """For each of (R, 3) rays with z = 1: the index of the nearest point in the image, and the gap beyond `slack`."""
    across, down = (places[:, 0] / places[:, 2]).astype(np.float32), (places[:, 1] / places[:, 2]).astype(np.float32)
    indices, distances, costs = np.empty(len(rays), np.int64), np.empty(len(rays)), np.empty(len(places), np.float32)
    for m in range(len(rays)):
        x, y = np.float32(rays[m, 0]), np.float32(rays[m, 1])
        for n in range(len(places)):
            costs[n] = (across[n] - x) * (across[n] - x) + (down[n] - y) * (down[n] - y)
        indices[m] = _least(costs)
        distances[m] = max(math.sqrt(costs[indices[m]]) * abs(places[indices[m], 2]) - slack, 0.0)
    return indices, distances


@compiled
def _depth_at(pixels: Pixels, row: int, column: int) -> float:
    """The depth at a pixel, or 0 if that is unknown.

    A hole, such as the shadow that stereo has beside everything, gets the depth of the side whose colour it has.
    """
    depth, image, _ = pixels
    if not (0 <= row < depth.shape[0] and 0 <= column < depth.shape[1]):
        return 0.0
    if depth[row, column] > 0:
        return depth[row, column]
    left = right = column
    while left > max(column - _LONGEST_HOLE, 0) and depth[row, left] == 0:
        left -= 1
    while right < min(column + _LONGEST_HOLE, depth.shape[1] - 1) and depth[row, right] == 0:
        right += 1
    to_left, to_right = (
        squared_gap(image[row], column, image[row], left),
        squared_gap(image[row], column, image[row], right),
    )
    if depth[row, left] == depth[row, right] == 0:
        return _OUT_OF_RANGE if min(to_left, to_right) < _SHADING else 0.0
    if abs(to_left - to_right) < _SHADING:
        return 0.0
    side = depth[row, right if to_left > to_right else left]
    return side if side > 0 else _OUT_OF_RANGE


@compiled
def _height(planes: np.ndarray, k: int, x: float, y: float, z: float) -> float:
    """The signed distance of the point (x, y, z) above plane `k`."""
    return planes[k, 0] * x + planes[k, 1] * y + planes[k, 2] * z + planes[k, 3]


@compiled
def _beyond(pixels: Pixels, planes: np.ndarray, row: int, column: int, z: float, margin: float) -> bool:
    """Whether a pixel shows a plane, or what is `margin` metres beyond the depth `z`. It then hides nothing there."""
    _, _, (fx, fy, cx, cy) = pixels
    seen = _depth_at(pixels, row, column)
    if seen == 0 or seen > z + margin:
        return seen > 0
    for k in range(len(planes)):
        if abs(_height(planes, k, (column - cx) / fx * seen, (row - cy) / fy * seen, seen)) < _FLAT:
            return True
    return False


@compiled
def _free_space_violation(
    places: np.ndarray,
    color_features: np.ndarray,
    n: int,
    pixels: Pixels,
    planes: np.ndarray,
    margin: float,
    reach: float,
) -> tuple[float, float, float, float]:
    """How far the model's point `n` is in free space or beneath a plane, and the unit direction out of there.

    It is in free space if the camera sees `margin` metres beyond it. The nearest pixel that could hide it is then
    sought on growing rings. The distance is infinite if there is none within `reach` metres.
    """
    depth, image, (fx, fy, cx, cy) = pixels
    x, y, z = places[n, 0], places[n, 1], places[n, 2]
    for k in range(len(planes)):
        sunk = -_height(planes, k, x, y, z) - _FLAT / 2
        if sunk > 0:
            return sunk, planes[k, 0], planes[k, 1], planes[k, 2]
    row, column = math.floor(fy * y / max(z, _NEAREST) + cy + 0.5), math.floor(fx * x / max(z, _NEAREST) + cx + 0.5)
    if (
        z < _NEAREST
        or _depth_at(pixels, row, column) < z + 2 * _FLAT
        or not _beyond(pixels, planes, row, column, z, margin)
    ):
        return 0.0, 0.0, 0.0, 0.0
    if (
        depth[row, column] == 0 and squared_gap(image[row], column, color_features, n) < _SHADING
    ):  # a dark or thin part has no depth
        return 0.0, 0.0, 0.0, 0.0
    radius = 1.0
    while radius * z / fx < reach:
        across, down, hits = 0.0, 0.0, 0
        for k in range(len(_COMPASS)):
            dx, dy = _COMPASS[k, 0], _COMPASS[k, 1]
            r, c = row + round(dy * radius), column + round(dx * radius)
            inside = 0 <= r < depth.shape[0] and 0 <= c < depth.shape[1]
            # A hole excuses a point beside it, but draws none from afar: that would stretch a tip into the void.
            known = radius <= _HOLE_REACH or _depth_at(pixels, r, c) > 0
            if inside and known and not _beyond(pixels, planes, r, c, z, margin):
                across, down, hits = across + dx, down + dy, hits + 1
        if hits:
            length = math.hypot(across, down) + 1e-9
            return (radius - 1) * z / fx, across / length, down / length, 0.0  # edges are ragged by a pixel
        radius = max(radius + 1, _WIDENING * radius)
    return math.inf, 0.0, 0.0, 0.0


@compiled
def exposures(
    places: np.ndarray, color_features: np.ndarray, pixels: Pixels, planes: np.ndarray, margin: float, reach: float
) -> np.ndarray:
    """The (P,) metres by which each point is in free space or beneath a plane, up to `reach`.

    A point is in free space if the camera sees `margin` metres beyond it.
    """
    distances = np.empty(len(places))
    for n in range(len(places)):
        distances[n] = min(_free_space_violation(places, color_features, n, pixels, planes, margin, reach)[0], reach)
    return distances


@compiled
def _write_equation(
    equation: np.ndarray,
    frame: Freedoms,
    places: np.ndarray,
    n: int,
    direction: tuple[float, float, float],
    distance: float,
    weight: float,
) -> None:
    """Write the `equation` that asks the model's point `n` to move by `distance` along a unit `direction` d.

    It is w [d, (p - pivot) x d, d . modes | distance], where the `weight` w is the root of the robust weight.
    """
    pose, pivot, modes = frame
    x, y, z = places[n, 0] - pivot[0], places[n, 1] - pivot[1], places[n, 2] - pivot[2]
    dx, dy, dz = weight * direction[0], weight * direction[1], weight * direction[2]
    equation[0], equation[1], equation[2] = dx, dy, dz
    equation[3], equation[4], equation[5] = y * dz - z * dy, z * dx - x * dz, x * dy - y * dx
    for i in range(3):
        own = pose[0, i] * dx + pose[1, i] * dy + pose[2, i] * dz
        for k in range(len(equation) - 7):
            equation[6 + k] += own * modes[n, i, k]
    equation[len(equation) - 1] = weight * distance


@compiled
def _robust_weight(miss: float, scale: float) -> float:
    """The root of a robust weight like Cauchy's, for a residual `miss`."""
    return 1 / (1 + (miss / scale) ** 2) ** _FADING


@compiled
def depth_equations(
    body: Body,
    frame: Freedoms,
    bends: int,
    indices: np.ndarray,
    samples: np.ndarray,
    color_features: np.ndarray,
    slack: float,
    scale: float,
) -> np.ndarray:
    """(E, 7 + bends) point-to-plane equations that bring the surface to the samples.

    A sample that lies beside its point gets a second one, sideways. One of another colour has less weight.

    Args:
        indices: (N,), the index of each sample's point.
        color_features: (N, 3), the samples'.
    """
    places, normals, cosines, own_color_features = body
    equations, count = np.zeros((2 * len(samples), 7 + bends)), 0
    for m in range(len(samples)):
        n = indices[m]
        height, aside, dx, dy, dz = _miss(body, n, samples, m, slack)
        weight = _robust_weight(math.hypot(height, aside), scale) * (0.5 if cosines[n] < _FACING_AWAY else 1.0)
        if not math.isnan(own_color_features[n, 0]):
            weight /= 1 + (squared_gap(own_color_features, n, color_features, m) / FOREIGN**2) ** 2
        _write_equation(
            equations[count], frame, places, n, (normals[n, 0], normals[n, 1], normals[n, 2]), height, weight
        )
        count += 1
        if aside > 0:
            _write_equation(equations[count], frame, places, n, (dx, dy, dz), aside, weight)
            count += 1
    return equations[:count]


@compiled
def silhouette_equations(
    places: np.ndarray, frame: Freedoms, bends: int, rays: np.ndarray, slack: float, scale: float
) -> np.ndarray:
    """(E, 7 + bends) equations that move the model across the view, until it covers (R, 3) `rays` with z = 1."""
    indices, distances = ray_misses(places, rays, slack)
    equations, count = np.zeros((len(rays), 7 + bends)), 0
    for m in range(len(rays)):
        if distances[m] > 0:
            n, length = indices[m], distances[m] + slack
            dx = (rays[m, 0] * places[n, 2] - places[n, 0]) / length
            dy = (rays[m, 1] * places[n, 2] - places[n, 1]) / length
            direction = dx, dy, -dx * rays[m, 0] - dy * rays[m, 1]
            _write_equation(
                equations[count], frame, places, n, direction, distances[m], _robust_weight(distances[m], scale)
            )
            count += 1
    return equations[:count]


@compiled
def free_space_equations(
    places: np.ndarray,
    color_features: np.ndarray,
    frame: Freedoms,
    bends: int,
    pixels: Pixels,
    planes: np.ndarray,
    margin: float,
    scale: float,
) -> np.ndarray:
    """(E, 7 + bends) equations that move the model's points out of free space, and up from beneath a plane.

    A point is in free space if the camera sees `margin` metres beyond it.
    """
    equations, count = np.zeros((len(places), 7 + bends)), 0
    for n in range(len(places)):
        distance, dx, dy, dz = _free_space_violation(
            places, color_features, n, pixels, planes, margin, _OPEN_REACH * scale
        )
        if 0 < distance < math.inf:
            _write_equation(
                equations[count],
                frame,
                places,
                n,
                (dx, dy, dz),
                distance,
                _robust_weight(distance, _OPEN_SCALE * scale),
            )
            count += 1
    return equations[:count]


@compiled
def drawn(places: np.ndarray, pixels: Pixels, gap: float) -> np.ndarray:
    """Render the model's (H, W) depth image, with each point as a square of half-width `gap` metres.

    The rest is infinite.
    """
    depth, _, (fx, fy, cx, cy) = pixels
    front = np.full(depth.shape, np.inf, np.float32)
    for n in range(len(places)):
        z = places[n, 2]
        if z > _NEAREST:
            row, column, radius = (
                int(fy * places[n, 1] / z + cy + 0.5),
                int(fx * places[n, 0] / z + cx + 0.5),
                int(gap * fx / z + 0.5),
            )
            for r in range(max(row - radius, 0), min(row + radius + 1, depth.shape[0])):
                for c in range(max(column - radius, 0), min(column + radius + 1, depth.shape[1])):
                    front[r, c] = min(front[r, c], z)
    return front
