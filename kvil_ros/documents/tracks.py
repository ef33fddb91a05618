"""Point tracks, the common input of learning and control, and their file."""

import logging
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from kvil_ros.common.archive import pack_arrays, read_arrays
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import PathLike, write_bytes
from kvil_ros.common.limits import MAX_FRAMES, MAX_POINTS
from kvil_ros.documents.photo import Photo
from kvil_ros.documents.plausibility import placeholders, seconds_per_tick
from kvil_ros.geometry.rigid import transform

logger = logging.getLogger(__name__)

HEADING_UNSURE = 0.25  # the confidence in an object that is in view, where the view cannot tell which way round it is
HAND = "hand"
HAND_LANDMARKS = 21
MAX_OBJECT_SIZE = 4.0  # metres; anything larger is taken for another unit
_PHOTO = "kvil_photo"  # the prefix of its keys in a file
_DOUBTS, _POSES = "kvil_doubts", "kvil_camera_poses"


@dataclass(frozen=True, eq=False)
class Tracks:
    """Where the points of some objects were over time.

    Attributes:
        time: (T,) seconds, increasing.
        points: Per object (T, P, 3) or (T, P, 2), in metres, all in one frame, NaN where unseen.
            Index p is the same surface point in every recording.
        confidence: Per object (T,), from 0 to 1. Optional.
        model_id: The fingerprint of the object model that made the tracks, if one did.
        name: What messages and skills call these tracks; the path, when loaded from a file.
        photo: Of the objects, if the tracks were made from a recording.
        doubts: What the tracker found wrong with them, such as an object that it lost. A skill takes these on.
        camera_poses: (T, 4, 4), if the points are in the frame of a camera that moves: from there to a fixed frame.
            The photograph's projection is from the fixed one.
    """

    time: np.ndarray
    points: dict[str, np.ndarray]
    confidence: dict[str, np.ndarray] = field(default_factory=dict)
    model_id: str = ""
    name: str = ""
    photo: Photo | None = None
    doubts: list[str] = field(default_factory=list)
    camera_poses: np.ndarray | None = None

    def __post_init__(self) -> None:
        with concerning(self.name or "tracks"):
            object.__setattr__(self, "time", _checked_time(np.asarray(self.time), self.name or "tracks"))
            points = {name: _checked_points(name, np.asarray(p), len(self.time)) for name, p in self.points.items()}
            object.__setattr__(self, "points", points)
            if not points:
                raise KvilError("has no object; expected arrays named points/<object>")
            if len({p.shape[2] for p in points.values()}) > 1:
                raise KvilError("mixes 2-D and 3-D points")
            if self.camera_poses is not None:
                _check_poses(np.asarray(self.camera_poses), len(self.time), self.planar)

    @property
    def planar(self) -> bool:
        """Whether the points are 2-D."""
        return next(iter(self.points.values())).shape[2] == 2

    def spatial(self, name: str) -> np.ndarray:
        """An object's points as (T, P, 3) doubles; planar ones lie in z = 0."""
        points = self.points[name].astype(float)
        return np.concatenate([points, 0 * points[..., :1]], -1) if self.planar else points

    def stabilised(self) -> "Tracks":
        """With the camera's own motion taken out, if that is known."""
        if self.camera_poses is None:
            return self
        points = {name: transform(self.camera_poses, points) for name, points in self.points.items()}
        return replace(self, points=points, camera_poses=None)


def extended_id(model_id: str, addition: str) -> str:
    """The id of a model that has the points of `model_id`, which may be empty, and those of more objects."""
    return f"{model_id}+{addition}" if model_id else addition


def same_points(first: str, second: str) -> bool:
    """Whether two models' ids agree on the objects that both know: one extends the other, or no model is named."""
    return not first or not second or all(a == b for a, b in zip(first.split("+"), second.split("+")))


class TrackCollector:
    """Gathers what is seen frame by frame into tracks."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._seen: dict[str, dict[int, tuple[np.ndarray, float]]] = {}

    def __len__(self) -> int:
        return len(self._times)

    @property
    def last_time(self) -> float:
        """Of the last frame, or minus infinity."""
        return self._times[-1] if self._times else -np.inf

    def add(self, time: float, seen: dict[str, tuple[np.ndarray, float]]) -> None:
        """`seen` has the (P, 3) points and the confidence of each object in view."""
        for name, (points, confidence) in seen.items():
            self._seen.setdefault(name, {})[len(self)] = points.astype(np.float32), confidence
        self._times.append(time)

    def present(self) -> list[str]:
        """The objects that were seen for more than a glimpse."""
        return [name for name, rows in self._seen.items() if len(rows) >= min(0.15 * len(self), 30)]

    def tracks(self, model_id: str, name: str) -> Tracks:
        """Of the objects that are `present`."""
        points, confidence = {}, {}
        for label in self.present():
            rows = list(self._seen[label])
            clouds, confidences = zip(*self._seen[label].values())
            points[label] = np.full((len(self), *clouds[0].shape), np.nan, np.float32)
            confidence[label] = np.zeros(len(self), np.float32)
            points[label][rows], confidence[label][rows] = clouds, confidences
        return Tracks(np.array(self._times), points, confidence, model_id, name)


def _checked_time(time: np.ndarray, name: str) -> np.ndarray:
    if time.ndim != 1 or time.dtype.kind not in "fiu" or not len(time):
        raise KvilError(f"time must be numbers of shape (T,), not {time.dtype} of shape {time.shape}")
    if len(time) > MAX_FRAMES:
        raise KvilError(f"has {len(time)} frames; the limit is {MAX_FRAMES}")
    time = time.astype(float)
    if not np.isfinite(time).all() or (np.diff(time) <= 0).any():
        raise KvilError("time must be finite and increase from frame to frame")
    return time * seconds_per_tick(time, "the times", lambda warning: logger.warning("%s: %s", name, warning))


def _check_poses(poses: np.ndarray, frames: int, planar: bool) -> None:
    if planar or poses.shape != (frames, 4, 4) or poses.dtype.kind != "f" or not np.isfinite(poses).all():
        raise KvilError(f"{_POSES} must be numbers of shape ({frames}, 4, 4), beside 3-D points")


def _checked_points(name: str, points: np.ndarray, frames: int) -> np.ndarray:
    if points.ndim != 3 or points.dtype.kind not in "fiu" or len(points) != frames or points.shape[2] not in (2, 3):
        raise KvilError(f"points/{name} must be numbers of shape ({frames}, P, 3 or 2), not {points.shape}")
    if not points.shape[2] <= points.shape[1] <= MAX_POINTS:
        raise KvilError(f"points/{name} has {points.shape[1]} points; from {points.shape[2]} to {MAX_POINTS} are read")
    if name == HAND and points.shape[1] != HAND_LANDMARKS:
        raise KvilError(f"points/{HAND} must have MediaPipe's {HAND_LANDMARKS} landmarks, not {points.shape[1]}")
    seen = np.isfinite(points).all(-1)
    if not seen.all():
        points = np.where(seen[..., None], points, np.nan)
    fullest = int(seen.sum(1).argmax())
    if seen.any():
        size = np.linalg.norm(np.subtract(*np.percentile(points[fullest, seen[fullest]], [90, 10], axis=0)))
        if size > MAX_OBJECT_SIZE:
            raise KvilError(
                f"points/{name} is {size:.0f} across: that looks like millimetres or centimetres, and must be metres"
            )
    return points


def without_placeholders(tracks: Tracks) -> Tracks:
    """With NaN for the points that a tracker wrote without seeing them, and a warning if there are any."""
    points = dict(tracks.points)
    for name, own in tracks.points.items():
        for sign, flags in placeholders(own).items():
            points[name] = np.where(flags[..., None], np.nan, points[name])
            logger.warning(
                "%s: %d of the %s's points %s, and count as unseen", tracks.name or "tracks", flags.sum(), name, sign
            )
    return tracks if all(points[name] is own for name, own in tracks.points.items()) else replace(tracks, points=points)


def _photo(arrays: dict[str, np.ndarray]) -> Photo | None:
    """Tracks are whole without one, so one that is not sound is left out."""
    parts = {part.name: arrays.get(f"{_PHOTO}/{part.name}") for part in fields(Photo)}
    photo = Photo(**parts)  # type: ignore[arg-type]
    return replace(photo, time=float(photo.time)) if photo.is_sound else None


def load_tracks(path: PathLike) -> Tracks:
    """Read a tracks file (docs/formats.md). Keys that are not part of the format are ignored."""
    with concerning(path):
        known = ("time", "points", "confidence", "model_id", _PHOTO, _DOUBTS, _POSES)
        arrays = read_arrays(Path(path), "a tracks file", lambda key: key.partition("/")[0] in known)
        if "time" not in arrays:
            raise KvilError("not a tracks file: it has no array named time")
        points, confidence = (
            {key.removeprefix(group): array for key, array in arrays.items() if key.startswith(group)}
            for group in ("points/", "confidence/")
        )
        model_id, doubts = str(arrays.get("model_id", "")), list(map(str, np.ravel(arrays.get(_DOUBTS, []))))
        return Tracks(
            arrays["time"], points, confidence, model_id, str(path), _photo(arrays), doubts, arrays.get(_POSES)
        )


def save_tracks(tracks: Tracks, path: PathLike) -> None:
    """Write a tracks file, atomically."""
    arrays = {"time": tracks.time, "model_id": np.array(tracks.model_id)}
    arrays |= {f"points/{name}": points for name, points in tracks.points.items()}
    arrays |= {f"confidence/{name}": confidence for name, confidence in tracks.confidence.items()}
    if tracks.doubts:
        arrays[_DOUBTS] = np.array(tracks.doubts)
    if tracks.camera_poses is not None:
        arrays[_POSES] = tracks.camera_poses
    if tracks.photo is not None:
        arrays |= {f"{_PHOTO}/{part}": np.asarray(value) for part, value in asdict(tracks.photo).items()}
    write_bytes(path, pack_arrays(arrays))
