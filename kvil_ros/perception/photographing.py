"""Choosing the photograph of some tracks from their recording."""

from dataclasses import replace

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.planes import in_one_piece, large_planes
from kvil_ros.photo import Photo
from kvil_ros.recordings.frame import Frame, Recording
from kvil_ros.tracks import Tracks

_WIDTH, _QUALITY = 960, 85  # pixels at most, and of JPEG
_ON_SURFACE, _SHOWN = 0.03, 0.1  # metres, and the share of the points that must be so near the depth at their pixel
_SUNK = 0.03  # metres by which a point may lie beneath the plane that its object stands on
_MIN_UPWARD = -0.3  # of a table's normal, along the image's up; a ceiling's is less


def jpeg_of(color: np.ndarray, width: int) -> tuple[np.ndarray, tuple[int, int]]:
    """An (H, W, 3) RGB image as the uint8 of a JPEG file that is at most `width` pixels wide, and its size."""
    scale = min(width / color.shape[1], 1.0)
    size = round(scale * color.shape[1]), max(round(scale * color.shape[0]), 1)
    small = cv2.resize(color, size, interpolation=cv2.INTER_AREA)
    return cv2.imencode(".jpg", small[..., ::-1], (cv2.IMWRITE_JPEG_QUALITY, _QUALITY))[1].ravel(), size


def _up(frame: Frame, points: np.ndarray) -> np.ndarray:
    """(3,): the normal of the nearest plane beneath (N, 3) points in the camera's frame, or zero."""
    planes = filter(None, map(in_one_piece, large_planes(frame.depth, frame.camera)))
    beneath = [one for one in planes if one.heights(points).min() > -_SUNK and -one.normal[1] > _MIN_UPWARD]
    nearest = min(beneath, key=lambda plane: lengths(plane.points - points.mean(0)).min(), default=None)
    return np.zeros(3) if nearest is None else nearest.normal


def with_photo(tracks: Tracks, recording: Recording) -> Tracks:
    """With the first frame that shows all their objects. As they are, if their points do not lie on what it shows."""
    seen = sum(np.isfinite(points[..., 0]).any(1) for points in tracks.points.values())
    row = int(np.argmax(seen))
    frame = recording[int(np.abs(np.subtract(recording.times, tracks.time[row])).argmin())]
    to_camera = np.eye(4) if frame.camera_to_world is None else invert(frame.camera_to_world)
    points = np.vstack([tracks.spatial(name)[row] for name in tracks.points])
    points = transform(to_camera, points[np.isfinite(points[:, 0])])
    rows, columns, inside = frame.camera.pixels_of(points)
    if np.sum(inside & (np.abs(frame.depth[rows, columns] - points[:, 2]) < _ON_SURFACE)) <= _SHOWN * len(points):
        return tracks
    jpeg, size = jpeg_of(frame.color, _WIDTH)
    projection = frame.camera.resized(*size).matrix @ to_camera[:3]
    up = _up(frame, points) @ to_camera[:3, :3]
    return replace(tracks, photo=Photo(jpeg, np.array(size), projection, up, float(tracks.time[row] - tracks.time[0])))
