"""An instance's points against a picture's pixels. Compiled, since a search asks this of thousands of poses.

Every comparison starts from the instance's points, and never from the picture's: the instance may have sides that
were never seen, and a hand may hold it, so pixels that it does not explain prove little.
"""

import math

import numpy as np

from kvil_ros.compiling import compiled
from kvil_ros.perception.picture import SAME_TONE, Pixels

# What a picture says of a point.
UNKNOWN = 0  # out of the image, facing away, or without depth
HIDDEN = 1  # something is in front
CONFIRMED = 2  # depth and tone agree
MISCOLORED = 3  # depth agrees, and tone does not
PIERCED = 4  # the camera sees through it

_FACING = 0.15  # the least cosine between a normal and the line of sight at which depth is to be had
_REACH = 3  # pixels that a match is sought among, to each side
_PIERCED_COST = 0.7  # in a rough score, where a confirmed point gives up to 1
_MISCOLORED_SCORE = -0.3
_HOPELESS = -5
_RAGGED = 0.4  # tolerances, by which an edge may be off sideways
THROUGH = 1.5  # tolerances behind a point, from which a surface refutes it
_MATCH_REACH = 1.5  # scales


@compiled
def _turned(pose: np.ndarray, vectors: np.ndarray, n: int) -> tuple[float, float, float]:
    x, y, z = vectors[n, 0], vectors[n, 1], vectors[n, 2]
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z,
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z,
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z,
    )


@compiled
def _located(pose: np.ndarray, points: np.ndarray, n: int, pixels: Pixels) -> tuple[float, float, float, int, int]:
    """Point `n` in the camera's frame, and its row and column. The row is -1 if it is out of the image."""
    depth, _, (fx, fy, cx, cy) = pixels
    x, y, z = _turned(pose, points, n)
    x, y, z = x + pose[0, 3], y + pose[1, 3], z + pose[2, 3]
    row, column = fy * y / z + cy + 0.5, fx * x / z + cx + 0.5
    if z > 0 and 0 <= row < depth.shape[0] and 0 <= column < depth.shape[1]:
        return x, y, z, int(row), int(column)
    return x, y, z, -1, -1


@compiled
def _facing(pose: np.ndarray, normals: np.ndarray, n: int, x: float, y: float, z: float) -> float:
    """The cosine between normal `n` and the direction from the point at x, y, z to the camera."""
    nx, ny, nz = _turned(pose, normals, n)
    return -(nx * x + ny * y + nz * z) / math.sqrt(x * x + y * y + z * z)


@compiled
def _tone_gap(image: np.ndarray, row: int, column: int, tones: np.ndarray, n: int) -> float:
    """The squared distance between a pixel's tone and point `n`'s."""
    return (
        (image[row, column, 0] - tones[n, 0]) ** 2
        + (image[row, column, 1] - tones[n, 1]) ** 2
        + (image[row, column, 2] - tones[n, 2]) ** 2
    )


@compiled
def rough_scores(
    poses: np.ndarray, points: np.ndarray, normals: np.ndarray, tones: np.ndarray, pixels: Pixels, tolerance: float
) -> np.ndarray:
    """For each of (N, 4, 4) poses, the points that their pixel confirms within `tolerance`, less those refuted."""
    depth, image, _ = pixels
    scores = np.zeros(len(poses))
    for index in range(len(poses)):
        pose, score = poses[index], 0.0
        for n in range(len(points)):
            x, y, z, row, column = _located(pose, points, n, pixels)
            if row < 0 or depth[row, column] == 0:
                continue
            behind = (depth[row, column] - z) / tolerance
            if behind > 1:
                score -= _PIERCED_COST
            elif behind > -1 and _facing(pose, normals, n, x, y, z) > 0:
                alike = _tone_gap(image, row, column, tones, n) < SAME_TONE**2
                score += 1 - behind**2 if alike else _MISCOLORED_SCORE
            if score < _HOPELESS:  # most poses are hopeless, and show it early
                break
        scores[index] = score
    return scores


@compiled
def verdicts(
    pose: np.ndarray, points: np.ndarray, normals: np.ndarray, tones: np.ndarray, pixels: Pixels, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per point: what the picture says of it, how squarely it faces the camera, and its agreement from 0 to 1.

    Depth's edges are ragged and seldom lie on colour's, so each point gets the kindest of the pixels around it.
    """
    depth, image, (focal, _, _, _) = pixels
    states, cosines, agreements = np.zeros(len(points), np.uint8), np.zeros(len(points)), np.zeros(len(points))
    for n in range(len(points)):
        x, y, z, row, column = _located(pose, points, n, pixels)
        cosines[n] = _facing(pose, normals, n, x, y, z)
        if row < 0:
            continue
        step = max(round(_RAGGED * tolerance * focal / z), 1)
        nearest, depth_gap, tone_gap = math.inf, math.inf, math.inf
        for r in range(row - step, row + step + 1, step):
            for c in range(column - step, column + step + 1, step):
                if 0 <= r < depth.shape[0] and 0 <= c < depth.shape[1]:
                    tone_gap = min(tone_gap, _tone_gap(image, r, c, tones, n))
                    if depth[r, c] > 0:
                        nearest, depth_gap = min(nearest, depth[r, c]), min(depth_gap, abs(depth[r, c] - z))
        if nearest == math.inf:
            continue
        if nearest > z + THROUGH * tolerance:
            # A thin part often has no depth of its own, and then only its colour shows that it is there.
            excused = depth[row, column] == 0 and tone_gap < SAME_TONE**2
            states[n] = UNKNOWN if excused else PIERCED
        elif cosines[n] < _FACING:
            continue
        elif depth_gap > tolerance:
            states[n] = HIDDEN if nearest < z else UNKNOWN
        elif tone_gap > SAME_TONE**2:
            states[n] = MISCOLORED
        else:
            states[n] = CONFIRMED
            miss = abs(depth[row, column] - z) if depth[row, column] > 0 else depth_gap
            miss = min(miss * cosines[n], depth_gap + tolerance / 2)
            agreements[n] = math.exp(-0.5 * (miss / tolerance) ** 2 - 0.5 * tone_gap / SAME_TONE**2)
    return states, cosines, agreements


@compiled
def intrusions(pose: np.ndarray, air: np.ndarray, tones: np.ndarray, pixels: Pixels, tolerance: float) -> int:
    """How many points of `air` have a surface within `tolerance` that has their tone."""
    depth, image, _ = pixels
    count = 0
    for n in range(len(air)):
        _, _, z, row, column = _located(pose, air, n, pixels)
        if row >= 0 and abs(depth[row, column] - z) < tolerance:
            count += _tone_gap(image, row, column, tones, n) < SAME_TONE**2
    return count


@compiled
def footprint(
    pose: np.ndarray, points: np.ndarray, tones: np.ndarray, pixels: Pixels, tolerance: float, spacing: float
) -> np.ndarray:
    """(H, W) uint8: 1 where a pixel lies within `spacing` of a point, and has its tone and depth."""
    depth, image, (focal, _, _, _) = pixels
    mask = np.zeros(depth.shape, np.uint8)
    for n in range(len(points)):
        _, _, z, row, column = _located(pose, points, n, pixels)
        if row < 0:
            continue
        radius = math.ceil(spacing * focal / z)
        for r in range(max(row - radius, 0), min(row + radius + 1, depth.shape[0])):
            for c in range(max(column - radius, 0), min(column + radius + 1, depth.shape[1])):
                if abs(depth[r, c] - z) < tolerance and _tone_gap(image, r, c, tones, n) < SAME_TONE**2:
                    mask[r, c] = 1
    return mask


@compiled
def _best_match(
    place: tuple[float, float, float, int, int], tones: np.ndarray, n: int, pixels: Pixels, scale: float
) -> tuple[float, float, float, float]:
    """The cost of the pixel that is most like point `n` in place and tone, and the offset to it in metres."""
    depth, image, (fx, fy, cx, cy) = pixels
    x, y, z, row, column = place
    step = max(round(_MATCH_REACH * scale * fx / z / _REACH), 1)
    best = (math.inf, 0.0, 0.0, 0.0)
    for r in range(row - _REACH * step, row + _REACH * step + 1, step):
        for c in range(column - _REACH * step, column + _REACH * step + 1, step):
            if not (0 <= r < depth.shape[0] and 0 <= c < depth.shape[1]):
                continue
            # A pixel without depth is taken to be at the point's own, at a price.
            measured, cost = (depth[r, c], 0.0) if depth[r, c] > 0 else (z, 1.0)
            dx, dy, dz = (c - cx) / fx * measured - x, (r - cy) / fy * measured - y, measured - z
            cost += (dx * dx + dy * dy + dz * dz) / scale**2
            if cost < best[0]:
                # Slight differences in tone are shading, which must not pull.
                cost += 0.5 * max(_tone_gap(image, r, c, tones, n) - 0.5, 0.0)
                if cost < best[0]:
                    best = (cost, dx, dy, dz)
    return best


@compiled
def _add_pull(
    system: np.ndarray,
    lever: tuple[float, float, float],
    direction: tuple[float, float, float],
    distance: float,
    weight: float,
) -> None:
    """Ask the point at `lever` to move by `distance` along the unit `direction`."""
    (x, y, z), (dx, dy, dz) = lever, direction
    row = (dx, dy, dz, y * dz - z * dy, z * dx - x * dz, x * dy - y * dx, distance)
    for i in range(6):
        for j in range(7):
            system[i, j] += weight * row[i] * row[j]


@compiled
def pulls(
    pose: np.ndarray,
    points: np.ndarray,
    normals: np.ndarray,
    tones: np.ndarray,
    pixels: Pixels,
    scale: float,
    pivot: np.ndarray,
) -> np.ndarray:
    """Gauss-Newton equations, as a (6, 7) matrix with its right side, in a shift and a turn about `pivot`.

    Each point that may be in view is pulled along its normal to its best match within about `scale` metres. It is
    pulled along the surface only if that match is not beneath it, as at an outline or at an edge between colours.
    """
    depth, image, (focal, _, _, _) = pixels
    system = np.zeros((6, 7))
    for n in range(len(points)):
        x, y, z, row, column = place = _located(pose, points, n, pixels)
        if row < 0:
            continue
        behind = (depth[row, column] - z) / scale if depth[row, column] > 0 else 0.0
        alike = _tone_gap(image, row, column, tones, n) < SAME_TONE**2
        facing, pierced = _facing(pose, normals, n, x, y, z) > _FACING, behind > 2
        if behind < (-2 if alike else -0.5) or not (facing or pierced):
            continue
        cost, dx, dy, dz = _best_match(place, tones, n, pixels, scale)
        weight, lever = 1 / (1 + cost / 2) ** 2, (x - pivot[0], y - pivot[1], z - pivot[2])
        nx, ny, nz = _turned(pose, normals, n)
        height = dx * nx + dy * ny + dz * nz
        if depth[row, column] > 0 or not alike:
            _add_pull(system, lever, (nx, ny, nz), height, weight)
        dx, dy, dz = dx - height * nx, dy - height * ny, dz - height * nz
        aside = math.sqrt(dx * dx + dy * dy + dz * dz)
        if (pierced or not alike) and aside > z / focal:
            _add_pull(system, lever, (dx / aside, dy / aside, dz / aside), aside, weight)
    return system
