"""Choosing the photograph of some tracks from their recording."""

from dataclasses import replace

import cv2
import numpy as np

from kvil_ros.documents.photo import Photo
from kvil_ros.documents.tracks import Tracks
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.planes import Backdrop, plane_beneath
from kvil_ros.recordings.frame import Recording

_WIDTH, _QUALITY = 960, 85  # pixels at most, and of JPEG
_ON_SURFACE, _SHOWN = 0.03, 0.1  # metres, and the share of the points that must be so near the depth at their pixel


def jpeg_of(color: np.ndarray, width: int) -> tuple[np.ndarray, tuple[int, int]]:
    """An (H, W, 3) RGB image as the uint8 of a JPEG file that is at most `width` pixels wide, and its size."""
    scale = min(width / color.shape[1], 1.0)
    size = round(scale * color.shape[1]), max(round(scale * color.shape[0]), 1)
    small = cv2.resize(color, size, interpolation=cv2.INTER_AREA)
    return cv2.imencode(".jpg", small[..., ::-1], (cv2.IMWRITE_JPEG_QUALITY, _QUALITY))[1].ravel(), size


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
    table = plane_beneath(Backdrop().planes_in(frame), points)
    up = np.zeros(3) if table is None else table.normal @ to_camera[:3, :3]
    return replace(tracks, photo=Photo(jpeg, np.array(size), projection, up, float(tracks.time[row] - tracks.time[0])))
