"""A picture of what discovery took for each object."""

from collections.abc import Mapping, Sequence

import cv2
import numpy as np

from kvil_ros.common.files import PathLike, write_bytes
from kvil_ros.geometry.rigid import look_at
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.roles import Roles
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.picture import window_around
from kvil_ros.perception.tracking.overlay import write_label

_TILE = (400, 300)  # pixels
_COLUMNS = 3
_INKS = [(0, 230, 120), (255, 160, 0)]  # of the moved object and the target
_BACKDROP = (110, 110, 110)
_DIMMED = 0.6  # of the brightness, away from the objects
_UNTINTED = 0.65  # of an object's own colour,
_TINT = 0.35  # and of its ink
_MARGIN = 60  # pixels round the objects
_LINE = 22  # pixels from one label to the next
_PORTRAIT = 0.45  # of a tile's width, for each view of an instance
_DOT = 0.8  # of the spacing of its points: the radius with which they close up
_LABEL = (6, 20)  # (column, row) of a tile's first


def _tile(image: np.ndarray) -> np.ndarray:
    scale = min(_TILE[0] / image.shape[1], _TILE[1] / image.shape[0])
    image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)[: _TILE[1], : _TILE[0]]
    tile = np.zeros((_TILE[1], _TILE[0], 3), np.uint8)
    tile[: image.shape[0], : image.shape[1]] = image
    return tile


def recording_row(footage: Footage, roles: Roles, names: Sequence[str]) -> np.ndarray:
    """The first frame with each object's mask, and the moved object's points on the way and at the goal."""
    between = [index for index in roles.path if index <= roles.goal]
    images, anywhere = [], np.zeros(footage.first.depth.shape, bool)
    for index in (0, between[len(between) * 2 // 3], roles.goal):
        frame = footage.seen_from_first(footage.recording[index])
        images.append((_DIMMED * frame.color).astype(np.uint8))
        for name, ink in zip(names, _INKS):
            mask = np.zeros_like(anywhere)
            if index and name == names[0]:
                mask[frame.camera.pixels_of(roles.path[index])[:2]] = True
                mask = cv2.dilate(mask.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
            elif name in roles.regions:
                mask = roles.regions[name].mask
            images[-1][mask] = _UNTINTED * frame.color[mask] + _TINT * np.array(ink)
            outlines = cv2.findContours(mask.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
            cv2.drawContours(images[-1], outlines, -1, ink, 1)
            anywhere |= mask
    window = window_around(anywhere, _MARGIN) if anywhere.any() else np.s_[:, :]
    tiles = [_tile(image[window]) for image in images]
    write_label(tiles[0], footage.recording.path.name, _LABEL)
    for line, (name, ink) in enumerate(zip(names, _INKS)):
        write_label(tiles[0], name, (6, 42 + _LINE * line), ink)
    return np.hstack(tiles)


def _portrait(instance: Instance, label: str, ink: Sequence[int]) -> np.ndarray:
    """A tile with an instance's coloured points from two sides, and a `label` in the RGB colour `ink`."""
    tile = np.full((_TILE[1], _TILE[0], 3), _BACKDROP, np.uint8)
    scale = _PORTRAIT * _TILE[0] / instance.size
    for side in range(2):
        azimuth = (side - 1) * np.pi / 2
        axes = look_at(np.array([np.cos(azimuth), np.sin(azimuth), 0.5]), np.zeros(3))[:3, :3]
        points = (instance.points - instance.centre) @ axes
        pixels = (scale * points[:, :2] + ((0.25 + 0.5 * side) * _TILE[0], _TILE[1] / 2)).astype(int)
        for index in np.argsort(-points[:, 2]):
            radius = max(round(_DOT * scale * instance.spacing), 1)
            cv2.circle(tile, pixels[index].tolist(), radius, instance.colors[index].tolist(), -1)
    write_label(tile, f"{label}, {1000 * instance.size:.0f} mm across", _LABEL, ink)
    return tile


def overview(
    rows: Sequence[np.ndarray], instances: Mapping[str, Sequence[Instance]], names: Sequence[str]
) -> np.ndarray:
    """(H, W, 3) RGB: a row for each recording, and below them each instance's surface."""
    tiles = [
        _portrait(instance, f"{name} {number}", ink)
        for name, ink in zip(names, _INKS)
        for number, instance in enumerate(instances.get(name, ()), 1)
    ]
    tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % _COLUMNS)
    return np.vstack([*rows, *(np.hstack(tiles[first : first + _COLUMNS]) for first in range(0, len(tiles), _COLUMNS))])


def save_picture(image: np.ndarray, path: PathLike) -> None:
    """Write (H, W, 3) RGB as a PNG file, atomically."""
    write_bytes(path, cv2.imencode(".png", image[..., ::-1])[1].tobytes())
