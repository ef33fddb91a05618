"""Training images: objects turned, scaled, recoloured, pasted on other backgrounds and partly covered."""

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import rotation_from
from kvil_ros.perception.scanning.views import TrainingSet, View

SIDE = 128  # pixels
EXTENT = (45, 200)  # pixels that an object spans, as when a whole image or a crop around it is shrunk for the network
MAX_ZOOM = 1.1
_ANY_ANGLE = 0.55  # the share of the views that are turned at random;
_UPRIGHT = 12  # the others by about so many degrees
_SHEAR = 0.07  # the standard deviation of each axis's stretch
_TINY = 0.25  # the zoom below which a view needs more blur against aliasing
_OWN_COLORS = 0.2  # the share of the views that keep them
_MOST_SATURATION = 1.5
_PAINTED = 0.35  # the share of the others that get one paint
_BRIGHTEST_PAINT = 1.5
_DARK_BIAS = 1.5  # the power that makes dark paints commoner
_DARKEST_PAINT = 0.05
_TINT = 0.25  # the standard deviation of each channel's logarithm,
_BRIGHTNESS = 0.2  # and of all together
_SCENE_FROM = 0.12  # shares of a scene's sides between which a view is centred
_SCENE_TO = 0.88
_LEAST_SCENE_ZOOM = 0.6
_MOST_SCENE_ZOOM = 1.7
_SKIN = np.array([236, 186, 158])  # RGB, pale
_BARE = 0.7  # the share of the limbs that have no sleeve
_OFF_CENTRE = 17  # pixels, the standard deviation of an object's place
_TWO_COLORS = 0.6  # the share of the objects that have a part of another colour
_ON_A_SCENE = 0.7  # shares of the images: with a whole scene as their background,
_WITH_AN_IMPOSTOR = 0.5
_COVERED = 0.4
_BLURRED = 0.3
_OBJECTS = (0.2, 0.45, 0.35)  # and with none, one or two objects pasted on
_BLOB = 14  # pixels, the standard deviation of a blob's corners
_CORNERS = 4, 14  # as every pair here, a range to draw from
_BAR = 22  # pixels, of the bars' length
_BAR_WIDTHS = (3, 10)
_LEVELS = 20, 230  # of a colour's channels
_SHADES = 0.6, 1.1  # factors on it
_SLEEVE_LEVELS = 10, 230
_REACHES = 15, 50  # pixels from an impostor's middle to an end
_RADII = 8, 26  # pixels,
_WAISTS = 0.55, 1.1  # and factors on that along it
_COMPLEXIONS = 0.35, 1.05  # factors on the colour of pale skin
_INSIDE = 20  # pixels from the image's edge to an impostor's middle, at least
_AMBIENT = 0.55  # of its light,
_DIRECT = 0.45  # and the rest
_NO_RADIUS = 1e-3
_PARTS = 12  # evenly spread points, about one of which a part lies
_PART_RADII = 0.15, 0.5  # of the size
_BLURS = 0.3, 1.0  # pixels
Rng = np.random.Generator


def _warp(view: View, centre: np.ndarray, zoom: float, rng: Rng) -> View:
    """A SIDE by SIDE crop of a view about the (2,) pixel `centre`, scaled by `zoom`, randomly turned and sheared."""
    angle = rng.uniform(-180, 180) if rng.random() < _ANY_ANGLE else rng.normal(0, _UPRIGHT)
    matrix = cv2.getRotationMatrix2D((0, 0), angle, zoom) * np.exp(rng.normal(0, _SHEAR, 3))
    matrix[:, 2] = SIDE / 2 - matrix[:, :2] @ centre
    color = cv2.blur(view.color, (3 if zoom > _TINY else 5,) * 2) if zoom < 0.5 else view.color
    exact = {"flags": cv2.INTER_NEAREST, "borderMode": cv2.BORDER_REPLICATE}
    return View(
        cv2.warpAffine(color, matrix, (SIDE, SIDE), borderMode=cv2.BORDER_REPLICATE),
        cv2.warpAffine(view.category, matrix, (SIDE, SIDE), **exact),
        cv2.warpAffine(view.point, matrix, (SIDE, SIDE), **exact),
    )


def _recolor(color: np.ndarray, rng: Rng) -> np.ndarray:
    """Another hue, saturation, tint and brightness, which keeps the shading."""
    if rng.random() < _OWN_COLORS:
        return color.copy()
    grey, saturation = np.full((3, 3), 1 / 3), rng.uniform(0, _MOST_SATURATION)
    if rng.random() < _PAINTED:  # any paint, down to nearly black; no change of hue makes a white cup dark red
        return cv2.transform(color, grey * (_BRIGHTEST_PAINT * rng.random((3, 1)) ** _DARK_BIAS + _DARKEST_PAINT))
    matrix = grey + saturation * (rotation_from(rng.uniform(-np.pi, np.pi) * np.full(3, 3**-0.5)) - grey)
    return cv2.transform(color, matrix * np.exp(rng.normal(0, _TINT, (3, 1)) + rng.normal(0, _BRIGHTNESS)))


def _paste(canvas: View, layer: View, mask: np.ndarray) -> None:
    """Blend the (H, W) `mask` of a `layer` onto the `canvas`, with its labels."""
    opacity = cv2.GaussianBlur(mask.astype(np.float32), (3, 3), 0.5)
    canvas.color = cv2.blendLinear(layer.color, canvas.color, opacity, 1 - opacity)
    np.copyto(canvas.category, layer.category, where=mask)
    np.copyto(canvas.point, layer.point, where=mask)


def _scene(data: TrainingSet, rng: Rng) -> View:
    """A random crop of a whole image, recoloured."""
    scene = data.scenes[rng.integers(len(data.scenes))]
    view = _warp(
        scene,
        rng.uniform(_SCENE_FROM, _SCENE_TO, 2) * scene.category.shape[::-1],
        rng.uniform(_LEAST_SCENE_ZOOM, _MOST_SCENE_ZOOM),
        rng,
    )
    view.color = _recolor(view.color, rng)
    return view


def _cover(canvas: View, rng: Rng) -> None:
    """Paste a shaded blob or a few bars, so that neither fingers nor a pasted edge pass for an object."""
    mask, centre = np.zeros((SIDE, SIDE), np.uint8), rng.uniform(0, SIDE, 2)
    if rng.random() < 0.5:
        cv2.fillConvexPoly(
            mask, cv2.convexHull((centre + rng.normal(0, _BLOB, (rng.integers(*_CORNERS), 2))).astype(np.int32)), 1
        )
    else:
        for end in centre + rng.normal(0, _BAR, 2) + rng.normal(0, 9, (rng.integers(2, 5), 2)):
            cv2.line(mask, centre.astype(int).tolist(), end.astype(int).tolist(), 1, int(rng.integers(*_BAR_WIDTHS)))
    shades = rng.uniform(*_LEVELS, 3) * rng.uniform(*_SHADES, (6, 6, 1))
    color = cv2.resize(shades.astype(np.uint8), (SIDE, SIDE))
    _paste(canvas, View(color, np.zeros_like(mask), np.full(mask.shape, -1, np.int16)), mask > 0)


def _impostor(canvas: View, data: TrainingSet, rng: Rng) -> None:
    """Paste a rounded, shaded thing that is no object: a limb, or a piece of some object's print.

    A network that has seen only tables and scanned objects takes everything else for the latter.
    """
    rows, columns = np.indices((SIDE, SIDE), np.float32) - rng.uniform(_INSIDE, SIDE - _INSIDE, (2, 1, 1)).astype(
        np.float32
    )
    angle, limb = rng.uniform(0, 2 * np.pi), rng.random() < 0.5
    along, across = np.cos(angle) * columns + np.sin(angle) * rows, np.cos(angle) * rows - np.sin(angle) * columns
    stations = np.linspace(-rng.uniform(*_REACHES), 2 * SIDE if limb else rng.uniform(*_REACHES), 6)
    radii = np.interp(along, stations, rng.uniform(*_RADII) * rng.uniform(*_WAISTS, 6), _NO_RADIUS, _NO_RADIUS)
    bulge = np.sqrt((1 - (across / radii) ** 2).clip(0))
    if limb:
        paint = _SKIN * rng.uniform(*_COMPLEXIONS) if rng.random() < _BARE else rng.uniform(*_SLEEVE_LEVELS, 3)
    else:
        patch = _object(data, rng)[0].color[SIDE // 3 : -SIDE // 3, SIDE // 3 : -SIDE // 3]
        paint = cv2.resize(patch, (SIDE, SIDE))
    color = (paint * (_AMBIENT + _DIRECT * bulge[..., None])).astype(np.uint8)
    _paste(canvas, View(color, np.zeros_like(canvas.category), np.full_like(canvas.point, -1)), bulge > 0)


def _object(data: TrainingSet, rng: Rng) -> tuple[View, np.ndarray]:
    """A random view of a random category, scaled and recoloured, and the mask of its object."""
    index = rng.integers(len(data.shapes))
    cutouts = data.cutouts[list(data.shapes)[index]]
    cutout = cutouts[rng.integers(len(cutouts))]
    rows, columns = np.nonzero(cutout.category[::3, ::3] == index + 1)
    extent = 3 * max(int(np.ptp(rows)), int(np.ptp(columns)), 1)
    zoom = min(np.exp(rng.uniform(*np.log(EXTENT))) / extent, MAX_ZOOM)
    pixel = rng.integers(len(rows))
    centre = np.array([columns[pixel] + 2 * columns.mean(), rows[pixel] + 2 * rows.mean()])
    view = _warp(cutout, centre + rng.normal(0, _OFF_CENTRE, 2) / zoom, zoom, rng)
    view.color, plain = _recolor(view.color, rng), view.color
    if rng.random() < _TWO_COLORS:  # another instance may have a spout or a handle of its own colour
        shape = list(data.shapes.values())[index]
        part = lengths(shape.points - shape.points[rng.integers(_PARTS)]) < rng.uniform(*_PART_RADII) * shape.size
        inside = part[np.minimum(view.point, len(part) - 1)] & (view.point >= 0)
        np.copyto(view.color, _recolor(plain, rng), where=inside[..., None])
    return view, view.category == index + 1


def sample(data: TrainingSet, rng: Rng) -> View:
    """One SIDE by SIDE image with its labels."""
    canvas = _scene(data, rng) if rng.random() < _ON_A_SCENE else _object(data, rng)[0]
    if rng.random() < _WITH_AN_IMPOSTOR:
        _impostor(canvas, data, rng)
    for _ in range(rng.choice(3, p=_OBJECTS)):
        _paste(canvas, *_object(data, rng))
    if rng.random() < _COVERED:
        _cover(canvas, rng)
    if rng.random() < _BLURRED:
        canvas.color = cv2.GaussianBlur(canvas.color, (3, 3), rng.uniform(*_BLURS))
    return canvas
