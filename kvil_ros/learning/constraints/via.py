"""Moments before the goal at which all demonstrations pass through one place."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.learning.constraints.evidence import Finding, Moment
from kvil_ros.learning.paths import Path

_SAMPLES = 150
_SLIDE = 0.3  # of the phase, by which a demonstration may be ahead of the others
_FUNNEL = 0.4  # paths converge on their goal anyway; a via-point is this much narrower than that explains
_CHANCE = 0.02  # and narrower still, where few demonstrations would otherwise meet by luck more often than this
_MIN_DISTANCE = 4.0  # tolerances from the start and from the goal
_NARROW = 0.8  # tolerances of spread at a via-point, at most
_LUCK = 0.1  # tolerances, below which a smaller spread says nothing more
_TRIES = 30  # that a point counts as, which is looked at for no reason
_SAME_PASSAGE = 0.1  # of the phase, between the steps of one cluster
_AS_NARROW = 0.3  # tolerances
_APART = 0.02  # of the phase, between two via-points
_LATEST = 0.99  # phase


def _passages(
    paths: np.ndarray, steps: np.ndarray, tolerance: float, ways: int, tries: int
) -> tuple[np.ndarray, np.ndarray]:
    """For one point's (N, S, 3) paths: per step, each demonstration's phase (steps, N), and the spread there.

    The spread is infinite where it shows no via-point. `ways` is the number of directions across a path in which
    it can miss one, and `tries` the number of points that are looked at with as little reason.
    """
    phase, count = np.linspace(0, 1, paths.shape[1]), len(paths)
    too_far = np.where(np.abs(phase - steps[:, None]) > _SLIDE, np.inf, 0)
    centres = paths[:, np.searchsorted(phase, steps)].mean(0)
    for _ in range(4):
        squares = (paths**2).sum(-1)[:, None] - 2 * centres @ paths.swapaxes(1, 2) + too_far
        samples = squares.argmin(-1)
        positions = np.take_along_axis(paths, samples[..., None], 1)
        centres = positions.mean(0)

    offsets, end, spare = positions - centres, paths[:, -1].mean(0), (count - 1) * ways
    spread, remaining = np.sqrt((offsets**2).sum((0, -1)) / spare), lengths(centres - end)
    sideways = np.sqrt((np.cross(offsets, unit(centres - end)) ** 2).sum((0, -1)) / spare)
    # Each earlier step's spread, as straight paths to the goal would have narrowed it by now.
    funnel = remaining * np.maximum.accumulate(sideways / np.maximum(remaining, _MIN_DISTANCE * tolerance))
    funnel = np.minimum(funnel, np.maximum.accumulate(spread))
    clear = np.minimum(remaining, lengths(centres - paths[:, 0].mean(0))) > _MIN_DISTANCE * tolerance
    ratio = min(_FUNNEL, (_CHANCE / tries) ** (1 / spare))
    narrow = (spread <= _NARROW * tolerance) & (np.maximum(spread, _LUCK * tolerance) <= ratio * funnel)
    return phase[samples.T], np.where(clear & narrow, spread, np.inf)


def find_via_phases(paths: list[Path], goal: Moment, frame: int, first: Finding, time_steps: int) -> list[np.ndarray]:
    """Per via-point in order, the (N,) phases at which the demonstrations pass it."""
    if len(paths) < 3 or time_steps < 3:
        return []
    indices = np.r_[first.keypoint, farthest_points(goal.slave.canonical, 6)]
    dense, steps = np.linspace(0, 1, _SAMPLES), np.linspace(0, 1, time_steps)[:-1]
    local = np.array(
        [transform(invert(f), path.points(dense, indices)) for path, f in zip(paths, goal.frames[:, frame])]
    )
    ways = goal.space - 1
    if first.type == "p2l" and ways > 1:  # where along the line it ends is free, and so is where along it it passes
        normals = first.manifold.normals(first.manifold.grid[0, 0])
        local, ways = local[:, :, :1] @ normals.T @ normals, 1
    passages = [
        _passages(local[:, :, i], steps, goal.tolerance, ways, _TRIES if i else 1) for i in range(local.shape[2])
    ]
    phases, spreads = map(np.array, zip(*passages))
    best = np.where(np.isfinite(spreads[0]), 0, spreads.argmin(0))
    phases, spreads = phases[best, np.arange(len(steps))], spreads[best, np.arange(len(steps))]

    passed = np.flatnonzero(np.isfinite(spreads))
    labels = (
        fcluster(linkage(steps[passed, None], "single"), _SAME_PASSAGE, "distance") if len(passed) > 1 else 0 * passed
    )
    chosen: list[np.ndarray] = []
    for label in dict.fromkeys(labels):
        # The entrance of a shared corridor; the movement primitive keeps to the rest of it.
        cluster = passed[labels == label]
        step = cluster[spreads[cluster] <= spreads[cluster].min() + _AS_NARROW * goal.tolerance][0]
        if (phases[step] > (chosen[-1] if chosen else 0) + _APART).all() and (phases[step] < _LATEST).all():
            chosen.append(phases[step])
    return chosen
