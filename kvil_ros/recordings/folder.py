"""A folder of images as a recording, in the layouts of docs/formats.md."""

from pathlib import Path

import numpy as np

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.documents.plausibility import DepthUnit, poses_in_metres, seconds_per_tick
from kvil_ros.geometry.rigid import interpolate, pose_from, pose_from_quaternion
from kvil_ros.recordings.calibration import Intrinsics
from kvil_ros.recordings.calibration_files import CalibrationFile, calibration_files, read_calibration_file
from kvil_ros.recordings.codecs import as_rgb, single_channel_depth
from kvil_ros.recordings.frame import Frame, Recording
from kvil_ros.recordings.listing import child, read_table
from kvil_ros.recordings.masks import masks_in
from kvil_ros.recordings.overrides import Overrides
from kvil_ros.recordings.pairing import pair_times
from kvil_ros.recordings.registration import register_depth, resample
from kvil_ros.recordings.sequences import COLOR_FOLDERS, DEPTH_FOLDERS, Images, color_images, depth_images, has_depth

DEFAULT_RATE = 30.0
_POSE_FILES = ("poses.txt", "groundtruth.txt", "pose.txt", "traj.txt")
_POSE_SLACK = 0.05  # seconds by which an image may be outside the poses' times
_SPARE_FRAMES = 3  # that an encoder may lose when it is stopped
_STAMP = 1e8  # no frame number is as large
# What the TUM RGB-D benchmark prescribes for its layout, and recommends for its cameras.
_TUM_UNIT, _TUM_INTRINSICS = (
    1 / 5000,
    Intrinsics.of(np.array([[525, 0, 319.5], [0, 525, 239.5], [0, 0, 1]]), (640, 480)),
)


def is_frame_folder(path: Path) -> bool:
    """Whether it has colour or depth, in any layout that is read."""
    return path.is_dir() and bool(child(path, *COLOR_FOLDERS, *DEPTH_FOLDERS) or has_depth(path))


def _are_times(numbers: np.ndarray) -> bool:
    """Frame numbers are small and whole, and go up by a step or its multiples. A clock jitters."""
    gaps = np.diff(numbers)
    jitters = len(gaps) > 1 and gaps.min() >= 10 and (gaps % gaps.min()).any() and np.median(gaps) < 1.2 * gaps.min()
    return bool((numbers % 1).any() or numbers[0] >= _STAMP or jitters)


def _poses_of(table: np.ndarray, name: str) -> np.ndarray:
    """(T, 4, 4) from rows that end with a position and a quaternion, or are a matrix."""
    if table.shape[1] >= 12:
        matrices = table[:, :12].reshape(-1, 3, 4)
        if np.abs(matrices[..., :3] @ matrices[..., :3].swapaxes(1, 2) - np.eye(3)).max(initial=0) > 0.02:
            raise KvilError(f"{name} must have rigid transforms, row by row")
        return pose_from(matrices[..., :3], matrices[..., 3])
    if not len(table) or (np.abs(np.linalg.norm(table[:, -4:], axis=1) - 1) > 0.02).any():
        raise KvilError(f"{name} must have 'time tx ty tz qx qy qz qw' with unit quaternions")
    return pose_from_quaternion(table[:, -7:-4], table[:, -4:])


class FolderRecording(Recording):
    """Colour and depth in a `folder`, which is `path` or where that was unpacked."""

    def __init__(self, path: Path, folder: Path, overrides: Overrides) -> None:
        super().__init__(path)
        self._folder, self._color, self._depth = folder, color_images(folder), depth_images(folder)
        if next(iter(self._color.values())).time is not None:
            self._depth = self._in_step_with_video()
        is_tum = all(child(folder, name) for name in ("rgb.txt", "depth.txt"))
        source, self._stated = self._read_calibration(overrides, is_tum)
        unit = self._stated.depth_unit or (_TUM_UNIT if is_tum else None)
        if is_tum and not (self._stated.depth_unit or overrides.depth_unit):
            self.warn("rgb.txt and depth.txt are TUM's layout, so depth is read as 5000 counts a metre (--depth-scale)")
        self._unit, self._masks = DepthUnit(self.warn, unit, overrides.depth_unit), masks_in(folder, self.warn)

        names = np.array(list(self._color))
        self._tick = seconds_per_tick(names, "the times in the images' names", self.warn) if _are_times(names) else 0.0
        self._pairs, self._timed = self._paired(), bool(self._tick)
        self.times = self._read_times()
        self._poses = self._read_poses()
        if self._masks.numbers and not self._masks.numbers & {number for number, _ in self._pairs}:
            self.warn("the masks are of no use: none has the number of a colour image")
        self._probe()
        self.facts = {
            "colour": f"{len(self._color)} images",
            "depth": f"{len(self._depth)} images",
            "calibration": source,
            "masks": ", ".join(self._masks.names) or "none",
        }

    def _in_step_with_video(self) -> Images:
        """Depth by the numbers of the video's frames. Only their order pairs them, so they must be about as many."""
        if abs(len(self._depth) - len(self._color)) > _SPARE_FRAMES:
            raise KvilError(f"the video has {len(self._color)} frames, and there are {len(self._depth)} depth images")
        return {float(number): image for number, image in enumerate(self._depth.values())}

    def _read_calibration(self, overrides: Overrides, is_tum: bool) -> tuple[str, CalibrationFile]:
        """Where it comes from, and what it says."""
        problems = []
        for file in calibration_files(self._folder):
            try:
                stated = read_calibration_file(file)
            except KvilError as error:
                problems.append(error)
                if file.stem.lower() == "camera":
                    break
            else:
                if overrides.intrinsics is None:
                    return file.name, stated
                return "--intrinsics", CalibrationFile(overrides.intrinsics, stated.depth_unit, poses=stated.poses)
        if overrides.intrinsics is not None:
            return "--intrinsics", CalibrationFile(overrides.intrinsics)
        if problems:
            raise problems[0]
        if not is_tum:
            raise KvilError("no calibration: camera.yaml is missing; add one, or give --intrinsics FX,FY,CX,CY")
        self.warn("there is no calibration, so TUM's default is used: 525, 525, 319.5, 239.5 (--intrinsics)")
        return "TUM's default", CalibrationFile(_TUM_INTRINSICS)

    def _paired(self) -> list[tuple[float, float]]:
        color, depth = list(self._color), list(self._depth)
        if self._tick:
            times = ([self._tick * number for number in numbers] for numbers in (color, depth))
            pairs = [(color[c], depth[d]) for c, d in pair_times(*times)]
        else:
            pairs = [(number, number) for number in color if number in self._depth]
        if not pairs:
            raise KvilError("no colour image has a depth image of the same number")
        if alone := len(color) + len(depth) - 2 * len(pairs):
            self.warn(f"skipping {alone} image(s) without a partner of the same number")
        return pairs

    def _per_frame(self, table: np.ndarray) -> np.ndarray | None:
        """The rows of the paired frames, from a table with a row per image or per frame number."""
        numbers = [number for number, _ in self._pairs]
        for listed in (list(self._color), sorted({*self._color, *self._depth}), numbers):
            if len(table) == len(listed):
                return table[np.searchsorted(listed, numbers)]
        if not self._tick and len(table) == numbers[-1] + 1:
            return table[np.array(numbers, int)]
        return None

    def _read_times(self) -> list[float]:
        file = child(self._folder, "times.txt")
        if file is None:
            stated = [time for number, _ in self._pairs if (time := self._color[number].time) is not None]
            return stated or [number * (self._tick or 1 / DEFAULT_RATE) for number, _ in self._pairs]
        table = read_table(file, 1)[:, 0]
        times = self._per_frame(table)
        if times is None:
            raise KvilError(f"{file.name} has {len(table)} times for {len(self._color)} colour images")
        if (np.diff(times) <= 0).any():
            raise KvilError(f"the times in {file.name} do not increase")
        self._timed = True
        return (times * seconds_per_tick(times, f"the times in {file.name}", self.warn)).tolist()

    def _read_poses(self) -> np.ndarray | None:
        file = child(self._folder, *_POSE_FILES)
        if file is None:
            stated = [self._stated.poses.get(number) for number, _ in self._pairs]
            return self._keep(np.array([p for p in stated if p is not None]), [p is not None for p in stated])
        try:
            return self._poses_in(file)
        except KvilError as error:
            if file.name.lower() == _POSE_FILES[0]:
                raise
            self.warn(f"there are no poses: {error}")  # such a file may be about something else
            return None

    def _poses_in(self, file: Path) -> np.ndarray | None:
        table = read_table(file, 8, 7, 12, 16)
        poses, times = poses_in_metres(_poses_of(table, file.name), file.name, self.warn), None
        if table.shape[1] == 8 and (np.diff(table[:, 0]) > 0).all():
            times = table[:, 0] * seconds_per_tick(table[:, 0], f"the times in {file.name}", self.warn)
        if (rows := self._per_frame(np.arange(len(table)))) is not None:
            if not self._timed and times is not None:
                self.times = times[rows].tolist()  # better than an assumed rate
            return poses[rows]
        if times is None or not self._timed:
            raise KvilError(f"{file.name} has {len(table)} poses for {len(self._color)} colour images")
        covered = [times[0] - _POSE_SLACK <= time <= times[-1] + _POSE_SLACK for time in self.times]
        if not any(covered):
            raise KvilError(f"the {len(table)} poses in {file.name} are by another clock than the images")
        return self._keep(interpolate(times, poses, np.array(self.times)[covered]), covered)

    def _keep(self, poses: np.ndarray, posed: list[bool]) -> np.ndarray | None:
        """Drop the frames that have none of the `poses`, if any has."""
        if not any(posed):
            return None
        if not all(posed):
            self.warn(f"skipping {posed.count(False)} of {len(posed)} frames, which have no pose")
        self._pairs = [pair for pair, kept in zip(self._pairs, posed) if kept]
        self.times = [time for time, kept in zip(self.times, posed) if kept]
        return poses

    def _read(self, index: int) -> Frame:
        number, depth_number = self._pairs[index]
        with concerning(self._color[number].name):
            color = as_rgb(self._color[number].read())
            lens = self._stated.by_frame.get(number, self._stated.intrinsics).for_image(color, self.warn)
            camera = self._stated.intrinsics.for_image(color, self.warn).camera
        with concerning(self._depth[depth_number].name):
            depth = self._unit.metres(single_channel_depth(self._depth[depth_number].read()))
            depth = register_depth(depth, lens.for_depth(depth), camera, None)
        masks = {}
        for name, mask in self._masks.at(number).items():
            with concerning(f"the mask of {name}"):
                marked = np.zeros(depth.shape, np.uint8) if mask is None else mask.astype(np.uint8)
                masks[name] = resample(marked, lens.for_image(marked), camera) > 0
        pose = None if self._poses is None else self._poses[index]
        return Frame(self.times[index], resample(color, lens, camera, smooth=True), depth, camera, pose, masks)
