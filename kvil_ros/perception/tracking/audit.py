"""What should make one doubt the tracks of a demonstration, in words that name the second."""

from collections.abc import Iterator, Sequence

import numpy as np

from kvil_ros.documents.tracks import HAND, HEADING_UNSURE, Tracks
from kvil_ros.geometry.fit import fit_pose, lengths
from kvil_ros.geometry.rigid import rotation_vector_of
from kvil_ros.perception.detection import IN_HAND, TRUSTED

_LONG = 0.7  # seconds, over which a motion can be interpolated no more
_FAR = 0.05  # metres
_OUTLINE = 20  # its first points, which are spread the widest
_FLIP, _MAX_SPIN = np.pi / 2, 8.0  # radians between two frames, and radians a second
_ALONG = 0.3  # of its own way, by which a thing that moves along with another may move against it


def _trusted(tracks: Tracks, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The frames in which an object's place is trusted, and (N, _OUTLINE, 3) points of it in them."""
    confidence = tracks.confidence[name]
    frames = np.flatnonzero((confidence >= TRUSTED) | np.isin(confidence, (HEADING_UNSURE, IN_HAND)))
    return frames, tracks.points[name][frames, :_OUTLINE].astype(float)


def _at(times: np.ndarray, known: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolate (N, ...) `points` at their (N,) `known` times linearly, to other `times`."""
    columns = points.reshape(len(points), -1).T
    return np.stack([np.interp(times, known, column) for column in columns], -1).reshape(-1, *points.shape[1:])


def _ways(steps: np.ndarray) -> np.ndarray:
    """Metres that (..., P, 3) steps take an object's points, on average. A lid that turns hardly moves its middle."""
    return lengths(steps).mean(-1)


def _gaps(tracks: Tracks, name: str) -> Iterator[str]:
    """A sentence for each stretch in which the object `name` moves, and is unseen or fits its mask poorly."""
    frames, points = _trusted(tracks, name)
    if not len(frames):
        yield f"the {name} never fits its mask well"
        return
    times, last = tracks.time[frames], len(tracks.time) - 1
    steps = np.linspace(0, _LONG, 8)  # a wipe may be back where it was after any one of them
    before, after = (
        np.max([_ways(points - _at(times + sign * step, times, points)) for step in steps], 0) for sign in (-1, 1)
    )
    for number, (first, then) in enumerate(zip(frames, np.r_[frames[1:], last])):
        duration = tracks.time[then] - tracks.time[first]
        is_long = then > first + 1 and duration > _LONG
        if number + 1 == len(frames):  # it has vanished, and may have gone anywhere
            way = before[number]
            if not tracks.confidence[name][last]:  # then even a short gap hides the goal
                is_long |= way * duration / _LONG > _FAR / 2
        else:
            way = _ways(points[number + 1] - points[number])
            if duration > 2 * _LONG:  # time enough to go and come back
                way = max(way, min(before[number], after[number + 1]))
        if is_long and way > _FAR:
            start, end = tracks.time[[first, then]] - tracks.time[0]
            seen = np.mean(tracks.confidence[name][first + 1 : then + 1] > 0) > 0.5
            what = f"the {name}'s points leave its mask" if seen else f"the {name} is lost"
            yield f"from {start:.1f} s to {end:.1f} s {what} while it moves"


def _flips(tracks: Tracks, name: str) -> Iterator[str]:
    """The first time at which it turns faster than a hand could, as when its ends have been taken for each other."""
    frames = np.flatnonzero(tracks.confidence[name] >= TRUSTED)
    if len(frames) > 1:
        points, times = tracks.points[name][frames].astype(float), tracks.time[frames]
        turns = lengths(rotation_vector_of(fit_pose(points[:-1], points[1:])))
        for index in np.flatnonzero(turns > np.maximum(_FLIP, _MAX_SPIN * np.diff(times)))[:1]:
            second = times[index + 1] - tracks.time[0]
            yield f"at {second:.1f} s the {name} flips by {np.degrees(turns[index]):.0f} degrees"


def _following(tracks: Tracks, name: str, leader: str) -> Iterator[str]:
    """A sentence for the first time at which the object `name` moves along with the `leader`, if it does."""
    (frames, own), (others, theirs) = _trusted(tracks, name), _trusted(tracks, leader)
    if min(len(frames), len(others)) < 2:
        return
    times, own, theirs = tracks.time[frames], own.mean(1), theirs.mean(1)
    way = _at(times + _LONG, times, own) - own
    led = _at(times + _LONG, tracks.time[others], theirs) - _at(times, tracks.time[others], theirs)
    along = (lengths(way) > _FAR) & (lengths(way - led) < _ALONG * lengths(way))
    if along.any():
        yield f"at {times[along.argmax()] - tracks.time[0]:.1f} s the {name} moves along with the {leader}"


def doubts_about(tracks: Tracks, demonstrated: Sequence[str]) -> list[str]:
    """Sentences on what is wrong with the tracks of the `demonstrated` objects: the moved one, and then its target."""
    names = [name for name in demonstrated if name in tracks.points]
    doubts = [doubt for name in names for doubt in [*_gaps(tracks, name), *_flips(tracks, name)][:1]]
    if len(demonstrated) > 1 and demonstrated[-1] in names:
        leaders = [name for name in (*demonstrated[:-1], HAND) if name in tracks.points]
        doubts += [doubt for leader in leaders for doubt in _following(tracks, demonstrated[-1], leader)][:1]
    return doubts
