"""A stage's keypoints and constraints, drawn over a photograph of the user's own objects as SVG."""

from collections.abc import Iterator
from html import escape

import numpy as np

from kvil_ros.documents.photo import Photo
from kvil_ros.geometry.rigid import transform
from kvil_ros.report.geometry import sampled_manifold
from kvil_ros.report.labels import label_centres
from kvil_ros.report.markup import image_url
from kvil_ros.report.space import KEYPOINT_COLORS
from kvil_ros.report.surfaces import drawn_indices, triangles_of
from kvil_ros.report.takes import ShownTake
from kvil_ros.skill.model import Constraint, Stage
from kvil_ros.skill.parts import part_name
from kvil_ros.skill.words import constraint_sentence

_SAMPLES = 40  # of a way
_MARGIN = 0.18  # of the drawing's size, which is shown around it
_LINES_ACROSS = 300  # line widths across the drawing, so that all of it scales with the crop
_DOT, _RING, _TEXT = 3.5, 6, 10  # in line widths
_LETTER, _LINE = 0.56, 1.5  # a letter's width and a label's height, in font sizes


def _path(pixels: np.ndarray, closed: bool = False) -> str:
    """SVG's commands for a line through (N, 2) pixels, without those behind the camera."""
    corners = [f"{x:.1f} {y:.1f}" for x, y in pixels[np.isfinite(pixels[:, 0])]]
    return f"M{'L'.join(corners)}{'Z' * closed}" if corners else ""


class _Drawing:
    """Shapes in a photograph, given in its tracks' frame. `around` are the (N, 3) points that it is cropped to."""

    def __init__(self, photo: Photo, around: np.ndarray) -> None:
        self._photo, self._shapes = photo, list[str]()
        self._labels: list[tuple[np.ndarray, str, str]] = []  # each with its dot's pixel, and its colour
        pixels = np.nan_to_num(photo.pixels(around))
        margin = _MARGIN * np.ptp(pixels, axis=0).max() + 1
        self._low = (pixels.min(0) - margin).clip(0, photo.size - 1)
        self._high = (pixels.max(0) + margin).clip(self._low + 1, photo.size)
        self._width = (self._high - self._low).max() / _LINES_ACROSS

    def ghost(self, points: np.ndarray) -> None:
        """The silhouette of an object's (P, 3) points."""
        corners = self._photo.pixels(points)[triangles_of(points)]
        # Wound alike, or overlapping triangles would cancel.
        (ax, ay), (bx, by) = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
        corners = np.where((ax * by < ay * bx)[:, None, None], corners[:, ::-1], corners)
        self._shapes.append(f'<path d="{"".join(_path(one, True) for one in corners)}" fill="white" opacity="0.4"/>')

    def line(self, points: np.ndarray, color: str, widths: float, closed: bool = False, dashed: bool = False) -> None:
        """Through (N, 3) points. A closed one is filled."""
        style = f'stroke="{color}" stroke-width="{widths * self._width:.2f}" fill="{color if closed else "none"}"'
        style += f' fill-opacity="0.25" stroke-dasharray="{3 * self._width * dashed:.2f}"'
        self._shapes.append(f'<path d="{_path(self._photo.pixels(points), closed)}" {style}/>')

    def mark(self, point: np.ndarray, color: str, label: str = "") -> None:
        """At a (3,) point: a dot with a label, or else a ring."""
        if not np.isfinite(pixel := self._photo.pixels(point)).all():
            return
        (x, y), unit = pixel, self._width
        style = f'class="keypoint" fill="{color}" stroke="white"' if label else f'fill="none" stroke="{color}"'
        radius = (_DOT if label else _RING) * unit
        self._shapes.append(
            f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.1f}" stroke-width="{1.3 * unit:.2f}" {style}/>'
        )
        if label:
            self._labels.append((pixel, label, color))

    def _texts(self) -> Iterator[str]:
        """The labels, each with a line to its dot. `textLength` makes them as wide as was assumed, in any font."""
        unit, dots = self._width, np.reshape([dot for dot, _, _ in self._labels], (-1, 2))
        sizes = unit * _TEXT * np.reshape([(_LETTER * len(label), _LINE) for _, label, _ in self._labels], (-1, 2))
        centres = label_centres(dots, sizes, _RING * unit, np.array([self._low, self._high]))
        for (dot, label, color), (x, y), size in zip(self._labels, centres, sizes):
            leader = _path(np.array([dot, dot.clip((x, y) - size / 2, (x, y) + size / 2)]))
            yield f'<path d="{leader}" stroke="{color}" stroke-width="{0.7 * unit:.2f}"/>'
            place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="middle" dominant-baseline="central"'
            width = f'textLength="{size[0]:.1f}" lengthAdjust="spacingAndGlyphs"'
            rim = f'stroke="white" stroke-width="{2.5 * unit:.1f}" stroke-linejoin="round" paint-order="stroke"'
            font = f'font-size="{_TEXT * unit:.1f}" font-weight="bold" fill="{color}"'
            yield f"<text {place} {width} {rim} {font}>{escape(label)}</text>"

    def svg(self) -> str:
        """The photograph with all that was drawn."""
        (left, top), (width, height), photo = self._low.round(1), (self._high - self._low).round(1), self._photo
        url, box = image_url("jpeg", photo.jpeg.tobytes()), f'viewBox="{left} {top} {width} {height}"'
        image = f'<image x="-0.5" y="-0.5" width="{photo.size[0]}" height="{photo.size[1]}" href="{url}"/>'
        shapes, size = "".join([*self._shapes, *self._texts()]), f"aspect-ratio: {width} / {height}"
        return f'<svg class="photo" role="img" style="{size}" {box}>{image}{shapes}</svg>'


def _draw_manifold(drawing: _Drawing, constraint: Constraint, frame: np.ndarray, color: str) -> None:
    grid = transform(frame, sampled_manifold(constraint)[0])
    if constraint.manifold.dimension == 0:
        drawing.mark(grid[0, 0], color)
    elif constraint.manifold.dimension == 1:
        drawing.line(grid[:, 0], color, 2.5)
    else:
        drawing.line(np.vstack([grid[0], grid[:, -1], grid[-1, ::-1], grid[::-1, 0]]), color, 1, closed=True)


def photograph(take: ShownTake, stage: Stage) -> str:
    """HTML, for a take that has a photograph: the keypoints where they were in it, their ways, and where they end."""
    skill, slave, photo = take.skill, take.slave, take.demonstration.photo
    assert photo is not None
    then = np.array([photo.time])
    frame, standing = take.local_frame(stage, then)[0], take.points(slave, then)[0]
    way = transform(frame, take.in_local_frame(slave, stage, np.linspace(take.span[0], take.times[stage][1], _SAMPLES)))
    indices = [constraint.keypoint for constraint in stage.constraints]
    drawing = _Drawing(photo, np.vstack([take.points(stage.master, then)[0], standing, way[-1], *way[:, indices]]))
    drawing.ghost(way[-1][drawn_indices(way[-1])])
    captions = []
    for constraint, index, color in zip(stage.constraints, indices, KEYPOINT_COLORS):
        _draw_manifold(drawing, constraint, frame, color)
        drawing.line(way[:, index], color, 1, dashed=True)
        drawing.mark(standing[index], color, part_name(skill, slave, index).removesuffix(f" of the {slave}"))
        sentence = escape(constraint_sentence(skill, slave, stage, constraint))
        captions.append(f'<div><span style="color: {color}">&#9679;</span> {sentence}</div>')
    return f"<figure>{drawing.svg()}<figcaption>{''.join(captions)}</figcaption></figure>"
