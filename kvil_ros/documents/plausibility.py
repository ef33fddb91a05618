"""Whether the numbers that were read can be true of a camera, a room and a person.

What has one other reading is corrected, with a warning. What has none, or several, is refused.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.fit import lengths, masked_median

Warn = Callable[[str], None]

PLAUSIBLE_METRES = (0.1, 12.0)  # for the median depth of a scene in which an arm works
_FOCAL_LENGTHS = (0.15, 20.0)  # of the image's width: from a fisheye to a narrow crop
_SQUASH = 1.45  # between the two focal lengths
_CENTRED, _OFF_CENTRE, _FAR_OFF_CENTRE = 0.035, 0.08, 0.25  # of the image's sides, for the principal point
_SENSORS = [
    *((320, 240), (424, 240), (480, 270), (640, 360), (640, 400), (640, 480), (848, 480), (960, 540), (1024, 768)),
    *((1280, 720), (1280, 800), (1280, 960), (1920, 1080), (2048, 1536), (2560, 1440), (3840, 2160)),
]
_TIME_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_TODAY = (9e8, 4e9)  # seconds since 1970
_LONGEST_GAP = 10.0  # seconds between frames
_WIDEST_SWEEP = 20.0  # metres that a camera travels
_WIDEST_BASELINE = 0.5  # metres between the sensors of one camera
_MOVING = 0.001  # metres a frame


def _made_for(camera: Camera) -> tuple[int, int] | None:
    """The size of another image, in whose middle the principal point lies."""
    size = np.array([camera.width, camera.height])
    scaled = [tuple((factor * size).round().astype(int).tolist()) for factor in (2, 3, 4, 1 / 2, 1 / 4)]
    for sizes in (scaled, _SENSORS):
        misses = np.abs((camera.cx + 0.5, camera.cy + 0.5) / np.array(sizes) - 0.5).max(1)
        if misses.min() < _CENTRED:
            width, height = sizes[misses.argmin()]
            return width, height
    return None


def plausible_camera(camera: Camera, warn: Warn) -> Camera:
    """`camera` has the size of the image."""
    width, height = camera.width, camera.height
    if max(camera.fx, camera.fy) < _FOCAL_LENGTHS[1] and max(abs(camera.cx - 0.5), abs(camera.cy - 0.5)) < 0.15:
        warn("the camera matrix is in shares of the image's sides, not in pixels; converted")
        camera = Camera(width, height, camera.fx * width, camera.fy * height, camera.cx * width, camera.cy * height)
    off_centre = max(abs((camera.cx + 0.5) / width - 0.5), abs((camera.cy + 0.5) / height - 0.5))
    principal = f"its principal point is at ({camera.cx:.0f}, {camera.cy:.0f})"
    if off_centre > _OFF_CENTRE and (other := _made_for(camera)):
        which = f"the calibration seems to be for {other[0]}x{other[1]} pixels, not {width}x{height}: {principal}"
        if abs(other[0] / other[1] * height / width - 1) > 0.02:
            raise KvilError(f"{which}; if the images were cropped, pass it with --intrinsics")
        warn(f"{which}; scaled")
        camera = replace(camera, width=other[0], height=other[1]).resized(width, height)
    elif off_centre > _FAR_OFF_CENTRE:
        if camera.cx == camera.cy == 0:
            raise KvilError(f"the calibration is a placeholder: {principal}; give the true one with --intrinsics")
        warn(f"the calibration is right only if the {width}x{height} images were cropped: {principal}")
    if (
        not _FOCAL_LENGTHS[0] < camera.fx / width < _FOCAL_LENGTHS[1]
        or not 1 / _SQUASH < camera.fx / camera.fy < _SQUASH
    ):
        raise KvilError(
            f"the calibration's focal lengths, {camera.fx:g} and {camera.fy:g}, cannot be those of a {width}x{height} "
            "image in pixels; give the true ones with --intrinsics"
        )
    return camera


def seconds_per_tick(times: np.ndarray, what: str, warn: Warn) -> float:
    """The unit of increasing (T,) times: by the date, if they give one, and otherwise by the gaps between them."""
    gap = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    dated = [name for name, unit in _TIME_UNITS.items() if _TODAY[0] < unit * times[0] < _TODAY[1]]
    paced = [name for name, unit in _TIME_UNITS.items() if unit * gap <= _LONGEST_GAP]
    if not paced:
        raise KvilError(f"{what} are {gap:g} apart, which is no time between frames in any unit")
    # A clock that counts from the start of a device may look like a date by chance.
    name = dated[0] if dated and _TIME_UNITS[dated[0]] * gap < 100 * _LONGEST_GAP else paced[0]
    if name != "seconds":
        warn(f"{what} are in {name}; converted")
    return _TIME_UNITS[name]


def poses_in_metres(poses: np.ndarray, what: str, warn: Warn) -> np.ndarray:
    """A camera's (T, 4, 4) poses."""
    sweep = sweep_of(poses)
    if sweep <= _WIDEST_SWEEP:
        return poses
    if sweep > 1000 * _WIDEST_SWEEP:
        raise KvilError(f"by {what}, the camera travels {sweep:.0f}, which is too far in metres and in millimetres")
    warn(f"by {what}, the camera travels {sweep:.0f}; that is taken for millimetres, and converted")
    return _in_thousandths(poses)


def sweep_of(poses: np.ndarray) -> float:
    """The diagonal of the box round (N, 4, 4) poses, in their unit."""
    return float(lengths(np.ptp(poses[:, :3, 3], axis=0)))


def check_links(longest: float, frame: str) -> None:
    """Of the transforms that carry a camera, beyond the first. One in another unit cannot be told from the rest."""
    if longest > _WIDEST_SWEEP:
        raise KvilError(f"TF puts {frame} {longest:.0f} m from its parent: transforms must be in metres")


def baseline_in_metres(depth_to_color: np.ndarray, warn: Warn) -> np.ndarray:
    """The (4, 4) pose between a camera's sensors, corrected if it is in millimetres."""
    baseline = float(lengths(depth_to_color[:3, 3]))
    if baseline <= 10 * _WIDEST_BASELINE:  # two cameras in one room
        return depth_to_color
    if baseline > 1000 * _WIDEST_BASELINE:
        raise KvilError(f"TF puts the depth camera {baseline:.0f} m from the colour camera")
    warn(f"TF puts the depth camera {baseline:.0f} from the colour camera; that is taken for millimetres")
    return _in_thousandths(depth_to_color)


def _in_thousandths(poses: np.ndarray) -> np.ndarray:
    poses = poses.copy()
    poses[..., :3, 3] /= 1000
    return poses


def placeholders(points: np.ndarray) -> dict[str, np.ndarray]:
    """For an object's (T, P, D) points: (T, P) flags of those that a tracker wrote without seeing them, by the sign."""
    found = {}
    for filler in (0, -1):
        filled = points[..., 0] == filler
        if filled.any():
            filled &= (points == filler).all(-1)
            seen = ~filled & np.isfinite(points[..., 0])
            # One point of an object may truly be there, if the others are around it.
            away = np.where(seen, lengths(points - filler), np.nan)
            ordered = np.sort(np.where(seen, away, np.inf), 1)[:, 0]
            apart = ordered > 0.5 * masked_median(away, seen)
            found[f"are exactly {filler}"] = filled & ((filled.sum(1) > 1) | apart)[:, None]
    same = points[1:, :, 0] == points[:-1, :, 0]
    if same.any() and not same.all():
        steps = lengths(np.diff(points, axis=0))
        others_move = masked_median(steps, steps > 0) > _MOVING
        stuck = (steps == 0) & (others_move & (2 * (steps > 0).sum(1) > np.isfinite(steps).sum(1)))[:, None]
        found["stand exactly still while the others move"] = np.vstack([np.zeros_like(stuck[:1]), stuck])
    return {sign: flags for sign, flags in found.items() if flags.any()}


class DepthUnit:
    """Finds the unit from the first image that has enough depth, and keeps to it.

    `stated` is the metres per count that a file states for integers, and `given` those that the user insists on.
    """

    def __init__(self, warn: Warn, stated: float | None = None, given: float | None = None) -> None:
        self._warn, self._stated = warn, stated or 0.001
        self._scale = given

    def metres(self, depth: np.ndarray) -> np.ndarray:
        """(H, W) float32, with 0 for every way of marking a pixel as unknown."""
        known = (depth > 0) & (depth < 65535)  # also false for NaN and infinity
        promised = 1.0 if depth.dtype.kind == "f" else self._stated
        if self._scale is None and known.any():
            scale = self._find_scale(float(np.median(depth[known])), promised)
            self._scale = scale if known.mean() > 0.01 else None
            promised = scale
        metres = depth.astype(np.float32)  # and then in place, since every frame passes here
        metres[~known] = 0
        metres *= np.float32(self._scale or promised)
        return metres

    def _find_scale(self, median: float, promised: float) -> float:
        low, high = PLAUSIBLE_METRES
        if low <= median * promised <= high:
            return promised
        # From 100 to 250 it could be centimetres just as well.
        if promised == 1.0 and 250 <= median <= 1000 * high:
            self._warn("floating-point depth should be in metres but is in millimetres; converted")
            return 0.001
        expected = {1.0: "metres", 0.001: "millimetres"}.get(promised, f"units of {1000 * promised:.2g} mm")
        raise KvilError(
            f"the median depth is {median:g}, implausible in {expected}; its unit is unclear: give --depth-scale"
        )
