"""Visual odometry for a camera that sways while a person moves things: corners, Lucas-Kanade flow and PnP in RANSAC.

Frames are matched to a keyframe, which lasts while most of its corners are in view. So a camera that only sways about
one place does not drift.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.perception.picture import CHANGE, depth_tolerance
from kvil_ros.perception.preprocessing.thumbnails import recoloured, thumbnail
from kvil_ros.recordings.frame import Frame

SIDE = 640  # pixels of the images in which corners are followed
_CORNERS, _LEAST_CORNERS = 400, 15
_FAINTEST = 0.0005  # of the strongest corner. A bare room has only faint ones, and RANSAC drops those that are noise
_SPACING = 14  # pixels between corners, so that one printed object cannot outvote the room
_FLOW = {"winSize": (17, 17), "maxLevel": 3, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}
_INLIER = 1.2  # pixels of reprojection error
_STILL = 0.25  # the share of the corners that stay where they are, in front of a camera that stands
_RENEWAL = 0.5  # of a keyframe's first inliers, below which another takes over
_ONE_SURFACE = 0.05  # of the distance, by which depth may vary round a corner
_BETTER = 0.8  # of the changed pixels, which may remain once a true motion is undone


def _grey(frame: Frame) -> np.ndarray:
    """High-passed, since optical flow takes a step of automatic exposure for motion."""
    grey = cv2.cvtColor(frame.color, cv2.COLOR_RGB2GRAY)
    return cv2.addWeighted(grey, 2, cv2.blur(grey, (21, 21)), -2, 128)


@dataclass(frozen=True, eq=False)
class _Keyframe:
    """An (H, W) `grey` image, its (N, 2) `corners`, and their (N, 3) `points` in the first camera's frame."""

    grey: np.ndarray
    corners: np.ndarray
    points: np.ndarray

    @staticmethod
    def of(frame: Frame, pose: np.ndarray) -> "_Keyframe":
        """Find Shi-Tomasi corners in a frame, and lift them to the room by its depth and its (4, 4) `pose`."""
        grey, depth = _grey(frame), frame.depth
        # A corner where one thing covers another slides as the camera moves.
        spread = cv2.morphologyEx(depth, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))
        usable = (spread < _ONE_SURFACE * depth).view(np.uint8)
        found = cv2.goodFeaturesToTrack(grey, _CORNERS, _FAINTEST, _SPACING, mask=usable, blockSize=7)
        corners = np.zeros((0, 2), np.float32) if found is None else found[:, 0]
        columns, rows = corners.astype(int).T
        return _Keyframe(grey, corners, transform(pose, frame.camera.lift(corners, depth[rows, columns])).astype(float))

    def follow(self, frame: Frame, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (N, 2) pixels of the corners in a frame, sought near `expected` ones, and which of them were found."""
        grey, start = _grey(frame), expected.astype(np.float32)
        moved, found, _ = cv2.calcOpticalFlowPyrLK(self.grey, grey, self.corners, start.copy(), **_FLOW)
        back, again, _ = cv2.calcOpticalFlowPyrLK(grey, self.grey, moved, self.corners + moved - start, **_FLOW)
        return moved, ((found & again)[:, 0] > 0) & (lengths(back - self.corners) < _INLIER)

    def locate(self, frame: Frame, guess: np.ndarray) -> tuple[np.ndarray, int]:
        """The (4, 4) pose of a frame's camera, from a `guess` at it, and how many corners agree."""
        if len(self.corners) < _LEAST_CORNERS:
            return guess, 0
        to_camera = invert(guess)
        pixels, found = self.follow(
            frame, frame.camera.project(transform(to_camera, self.points)).clip(-SIDE, 2 * SIDE)
        )
        if found.sum() < _LEAST_CORNERS:
            return guess, 0
        start = rotation_vector_of(to_camera).reshape(3, 1), to_camera[:3, 3:].copy()
        solved, turn, shift, inliers = cv2.solvePnPRansac(
            self.points[found], pixels[found].astype(float), frame.camera.matrix, None, *start, True, 200, _INLIER
        )
        return (invert(pose_from(rotation_from(turn[:, 0]), shift[:, 0])), len(inliers)) if solved else (guess, 0)


def stands_still(samples: Iterable[Frame]) -> bool:
    """Whether enough corners of the first of some frames keep their pixels in all the others."""
    first, *later = (thumbnail(frame, SIDE) for frame in samples)
    key = _Keyframe.of(first, np.eye(4))
    if len(key.corners) < _LEAST_CORNERS:
        return True  # there is nothing to tell otherwise by
    followed = (key.follow(frame, key.corners) for frame in later)
    return all(np.mean(found & (lengths(pixels - key.corners) < _INLIER)) > _STILL for pixels, found in followed)


def estimate_poses(frames: Iterable[Frame]) -> list[np.ndarray]:
    """(4, 4) poses from each frame's camera to the first's. They end early, where too little of the scene is found."""
    reduced = (thumbnail(frame, SIDE) for frame in frames)
    last, poses = next(reduced), [np.eye(4)]
    key, inliers_at_first = _Keyframe.of(last, poses[0]), 0
    for frame in reduced:
        pose, inliers = key.locate(frame, poses[-1])
        if inliers < max(_RENEWAL * inliers_at_first, _LEAST_CORNERS):
            key, inliers_at_first = _Keyframe.of(last, poses[-1]), 0
            pose, inliers = key.locate(frame, poses[-1])
        if inliers < _LEAST_CORNERS:
            break
        poses.append(pose)
        last, inliers_at_first = frame, inliers_at_first or inliers
    return poses


def seen_from(first: Frame, later: Frame, later_to_first: np.ndarray) -> Frame:
    """What a `later` frame shows at the place of each pixel of the `first`, as an image of the first camera.

    Each pixel's point is projected into the later frame, by the inverse of the (4, 4) pose. Its depth becomes that of
    what the later frame has there: farther if the thing is gone, and nearer if something covers it. A pixel that has
    left the view has no depth.
    """
    camera, known = first.camera, first.depth > 0
    if not known.any():
        return later
    # A hole is taken to be as far as the nearest pixel with depth.
    nearest = cv2.distanceTransformWithLabels((~known).view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL)[
        1
    ]
    grid = np.indices(known.shape, np.float32)[::-1].transpose(1, 2, 0)
    points = camera.lift(grid, first.depth[known][nearest - 1]).reshape(-1, 3)
    pixels = later.camera.project(transform(invert(later_to_first), points)).astype(np.float32).reshape(grid.shape)
    measured = cv2.remap(later.depth, pixels, None, cv2.INTER_NEAREST)
    depth = later.camera.lift(pixels, measured) @ later_to_first[2, :3] + later_to_first[2, 3]
    color = cv2.remap(
        later.color, pixels, None, cv2.INTER_LINEAR, dst=first.color.copy(), borderMode=cv2.BORDER_TRANSPARENT
    )
    return replace(later, color=color, depth=np.where(measured > 0, depth, 0).astype(np.float32), camera=camera)


def _changed_pixels(first: Frame, later: Frame, where: np.ndarray) -> int:
    """How many pixels of the (H, W) mask `where` differ between two frames, in depth or in colour."""
    moved = np.abs(later.depth - first.depth) > CHANGE * depth_tolerance(first.depth)
    return int(np.sum(where & (moved | recoloured(first.color, later.color))))


def explain_the_scene(samples: Mapping[int, Frame], poses: list[np.ndarray]) -> bool:
    """Whether the poses make the `samples`, by index, more like frame 0 than a standing camera does.

    In front of a bare table, odometry may have followed the person and not the room.
    """
    first, as_fixed, as_moving = thumbnail(samples[0], SIDE // 2), 0, 0
    for index in (index for index in samples if 0 < index < len(poses)):
        later = thumbnail(samples[index], SIDE // 2)
        warped = seen_from(first, later, poses[index])
        shared = (first.depth > 0) & (later.depth > 0) & (warped.depth > 0)
        as_fixed += _changed_pixels(first, later, shared)
        as_moving += _changed_pixels(first, warped, shared)
    return as_moving < _BETTER * as_fixed
