"""A sweep around an object to a scan: a frame folder with poses and masks."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import PathLike, new_folder
from kvil_ros.common.progress import progress
from kvil_ros.geometry.clouds import clusters, voxel_means
from kvil_ros.geometry.fit import largest_plane, lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, transform
from kvil_ros.perception.depth import without_flying_pixels
from kvil_ros.perception.models.surface import Surface
from kvil_ros.perception.scanning.fusion import (
    fuse,
    mask_of,
    nearest_surface_point,
    pose_of,
    world_points,
)
from kvil_ros.recordings.folder_writer import write_frames, write_png
from kvil_ros.recordings.frame import Frame

MAX_VIEWS = 60
REACH = 0.45  # metres from where the camera looks within which the object must lie
_COARSE = 0.006  # metres between the points in which the object is sought
_PARALLEL = 0.01  # the pull to what lies ahead, which decides if the camera never turns
_MIN_TABLE = 1000  # points
_PLANE_POINTS = 20_000  # about so many are fitted
_FLAT = 0.004  # metres within which a point is on the table
_NEAR_THE_TABLE = 0.012  # metres; the points within show its noise
_LEAST_FLOOR = 0.003  # metres above the table, from which a point may be the object's,
_FLOOR = 6  # or so many times the table's median roughness
_MIN_OBJECT = 100  # points
_AIM = 0.1  # metres by which the camera may miss what it is aimed at
_BOX_MARGIN = 0.01  # metres
_PREVIEW_WIDTH = 1280  # pixels


def _focus(frames: Sequence[Frame]) -> np.ndarray:
    """The point that the camera was aimed at, or else the surface in the middle of its images."""
    origins, rays = np.array([pose_of(frame)[:3, [3, 2]].T for frame in frames]).swapaxes(0, 1)
    across = np.eye(3) - rays[:, :, None] * rays[:, None]
    middles = [
        f.depth[f.camera.height // 3 : -f.camera.height // 3, f.camera.width // 3 : -f.camera.width // 3]
        for f in frames
    ]
    ranges = np.concatenate([middle[middle > 0] for middle in middles])
    ahead = (origins + rays * (np.median(ranges) if len(ranges) else 0.5)).mean(0)
    return np.linalg.solve(
        across.mean(0) + _PARALLEL * np.eye(3), (across @ origins[..., None]).mean(0)[:, 0] + _PARALLEL * ahead
    )


def _on_the_table(frames: Sequence[Frame]) -> tuple[list[Frame], list[np.ndarray]]:
    """The frames in a world with z up from the table, and rough masks of what the camera was aimed at."""
    focus = _focus(frames)
    cloud = np.vstack([world_points(frame, step=3) for frame in frames])
    cloud = cloud[lengths(cloud - focus) < REACH]
    if len(cloud) < _MIN_TABLE:
        raise KvilError("found no surface where the camera looks; keep the object in the middle of the image")
    eye = np.mean([pose_of(frame)[:3, 3] for frame in frames], 0)
    up, offset = largest_plane(cloud[:: 1 + len(cloud) // _PLANE_POINTS] - eye, _FLAT)
    table_to_world = pose_from(rotation_between(np.array([0, 0, 1.0]), up), focus - ((focus - eye) @ up + offset) * up)
    to_table = invert(table_to_world)
    frames = [replace(frame, camera_to_world=to_table @ pose_of(frame)) for frame in frames]
    cloud, focus = transform(to_table, cloud), transform(to_table, focus)

    heights = np.abs(cloud[:, 2])
    floor = max(_LEAST_FLOOR, _FLOOR * float(np.median(heights[heights < _NEAR_THE_TABLE])))
    raised = cloud[cloud[:, 2] > floor]
    if len(raised) < _MIN_OBJECT:
        raise KvilError("found no object standing on a table")
    raised = voxel_means(raised, _COARSE)
    labels = clusters(raised, 2 * _COARSE)
    tree = KDTree(raised[labels == np.bincount(labels, np.exp(-((lengths(raised - focus) / _AIM) ** 2))).argmax()])
    masks = []
    for frame in frames:
        points, mask = world_points(frame), frame.depth > 0
        near = (
            (points[:, 2] > floor)
            & (points > tree.mins - _BOX_MARGIN).all(1)
            & (points < tree.maxes + _BOX_MARGIN).all(1)
        )
        near[near] = np.isfinite(tree.query(points[near], distance_upper_bound=1.5 * _COARSE)[0])
        mask[frame.depth > 0] = near
        masks.append(mask)
    return frames, masks


def _write_preview(frames: Sequence[Frame], name: str, surface: Surface, path: Path) -> None:
    """Four views with the mask tinted, over the same views of the reconstruction."""
    columns = []
    for frame in (frames[i] for i in np.linspace(0, len(frames) - 1, 4).astype(int)):
        tinted = np.where(frame.masks[name][..., None], frame.color // 2 + np.array([0, 127, 0], np.uint8), frame.color)
        local = transform(invert(pose_of(frame)), surface.points)
        order = np.argsort(-local[:, 2])
        drawn = np.full_like(frame.color, 255)
        for pixel, normal in zip(frame.camera.project(local[order]).astype(int), surface.normals[order]):
            cv2.circle(drawn, pixel.tolist(), 2, (127 + 127 * normal).tolist(), -1)
        columns.append(np.vstack([tinted, drawn]))
    picture = np.hstack(columns)
    write_png(
        path,
        cv2.resize(
            picture,
            None,
            fx=_PREVIEW_WIDTH / picture.shape[1],
            fy=_PREVIEW_WIDTH / picture.shape[1],
            interpolation=cv2.INTER_AREA,
        ),
    )


def make_scan(frames: Iterable[Frame], count: int, name: str, output: PathLike) -> Surface:
    """Write the scan of a sweep into the new folder `output`, with preview.png, and return its surface.

    Args:
        frames, count: The sweep's posed frames, and how many there are.
        name: The object's. Its masks in the frames are cleaned up. Without any, it is what stands where the camera
            looks.
    """
    with new_folder(output) as folder:
        wanted = set(np.linspace(0, count - 1, MAX_VIEWS).round().astype(int))
        views = [frame for index, frame in enumerate(progress(frames, f"Scanning {name}", count)) if index in wanted]
        views = [view for view in views if view.camera_to_world is not None and view.depth.any()]
        if len(views) < 3:
            raise KvilError(f"has {len(views)} frames with depth and a pose; a scan needs at least 3")
        views = [replace(view, depth=without_flying_pixels(view.depth)) for view in views]
        if name in views[0].masks:
            marked = [view for view in views if view.masks[name].any()]
            surface = fuse(marked, [view.masks[name] for view in marked])
        else:
            views, masks = _on_the_table(views)
            surface = fuse(views, masks)
        tree = KDTree(surface.points)
        views = [replace(v, masks={name: mask_of(nearest_surface_point(v, surface, tree), v, surface)}) for v in views]
        write_frames(views, folder)
        _write_preview(views, name, surface, folder / "preview.png")
    return surface
