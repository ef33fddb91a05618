"""The paper's objects, and some tableware. Each function draws an instance, with its own proportions and colours."""

import colorsys
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from kvil_ros.geometry.rigid import unit
from kvil_ros.sim.parts import Body, blob, block, lathe, rod

Rng = np.random.Generator


def paint(rng: Rng) -> tuple[float, float, float]:
    """Any RGB colour, from 0 to 1."""
    return colorsys.hsv_to_rgb(rng.random(), rng.uniform(0.1, 0.85), rng.uniform(0.45, 0.95))


def _marks(**points: object) -> dict[str, np.ndarray]:
    return {name: np.array(point, float) for name, point in points.items()}


def kettle(rng: Rng) -> Body:
    """The spout points along -x."""
    radius, height, taper = rng.uniform(0.06, 0.078), rng.uniform(0.115, 0.155), rng.uniform(0.62, 0.82)
    body, trim = paint(rng), paint(rng)
    outline = [(radius * (1 - (1 - taper) * share**2), height * share) for share in np.linspace(0, 1, 6)]
    root = np.array([-0.8 * radius, 0, 0.4 * height])
    end = np.array([-radius - rng.uniform(0.05, 0.08), 0, height * rng.uniform(0.88, 1.02)])
    back = radius + rng.uniform(0.035, 0.05)
    handle = [(0.6 * radius, 0, 0.92 * height), (back, 0, 0.92 * height), (back, 0, 0.3 * height)]
    handle.append((0.9 * radius, 0, 0.2 * height))
    button = np.array([back - 0.008, 0, 0.92 * height + 0.012])
    parts = [
        lathe(outline, body, 170),
        lathe([(0.8 * taper * radius, height), (0.02, height + 0.012), (0.012, height + 0.028)], trim, 30),
        rod(root, end, 0.009, body, 40),
        *(rod(a, b, 0.009, trim, 17) for a, b in pairwise(handle)),
        block(button, (0.018, 0.016, 0.01), paint(rng), 9),
    ]
    spout = end + 0.009 * unit(end - root)
    return Body(parts, _marks(spout=spout, button=np.add(button, (0, 0, 0.005)), grip=(back, 0, 0.6 * height)))


def cup(rng: Rng) -> Body:
    """The handle points along -x."""
    radius, height, taper = rng.uniform(0.036, 0.05), rng.uniform(0.08, 0.12), rng.uniform(0.75, 0.95)
    color, reach = paint(rng), rng.uniform(0.026, 0.036)
    arc = np.linspace(-np.pi / 2, np.pi / 2, 7)
    side = radius * (taper + (1 - taper) * (0.55 + 0.28 * np.sin(arc)))
    handle = np.c_[-side - reach * np.cos(arc), 0 * arc, height * (0.55 + 0.28 * np.sin(arc))]
    parts = [
        lathe([(taper * radius, 0), (radius, height)], color, 270, wall=0.005),
        lathe([(taper * radius - 0.002, 0), (taper * radius - 0.002, 0.008)], color),
        *(rod(a, b, 0.006, color, 5) for a, b in pairwise(handle)),
    ]
    return Body(parts, _marks(mouth=(0, 0, height), rim=(radius, 0, height)))


def stick(rng: Rng, length: float | None = None) -> Body:
    """Stands on its knob, with the tip up."""
    length = length or rng.uniform(0.22, 0.38)
    radius, knob = rng.uniform(0.006, 0.0075), rng.uniform(0.015, 0.019)
    parts = [
        lathe([(knob, 0), (knob, 0.04), (radius, 0.055)], paint(rng), 60),
        rod((0, 0, 0.05), (0, 0, length - radius), radius, paint(rng), 240),
    ]
    return Body(parts, _marks(tip=(0, 0, length), grip=(0, 0, length - 0.17)))


def roll(rng: Rng) -> Body:
    """A paper roll, standing."""
    radius, hole, height = rng.uniform(0.05, 0.062), rng.uniform(0.021, 0.025), rng.uniform(0.11, 0.17)
    color = 0.6 + 0.4 * np.array(paint(rng))
    parts = [
        lathe([(radius, 0), (radius, height)], color, 200, wall=radius - hole - 0.002),
        lathe([(hole + 0.002, 0), (hole + 0.002, height)], (0.5, 0.38, 0.25), wall=0.002),
        lathe([(radius - 0.001, height), (hole + 0.002, height)], color, 100, wall=0.002),
    ]
    return Body(parts, _marks(hole=(0, 0, height)))


def hat(rng: Rng) -> Body:
    """A crown with a brim."""
    radius, height, brim = rng.uniform(0.078, 0.092), rng.uniform(0.075, 0.095), rng.uniform(0.028, 0.042)
    color, arc = paint(rng), np.linspace(0, np.pi / 2, 7)
    parts = [
        lathe([(radius + brim, 0.008), (radius - 0.002, 0.022)], color, 90, wall=0.004),
        lathe(np.c_[radius * np.cos(arc), 0.02 + height * np.sin(arc)], color, 210, wall=0.004),
    ]
    return Body(parts, _marks(crown=(0, 0, 0.02 + height), grip=(0, radius + brim - 0.005, 0.01)))


def rack(rng: Rng) -> Body:
    """The peg points along +x and 35 degrees up."""
    height, length, base = rng.uniform(0.2, 0.26), rng.uniform(0.16, 0.24), rng.uniform(0.065, 0.08)
    color, direction = paint(rng), np.array([np.cos(0.61), 0, np.sin(0.61)])
    root = np.array([0, 0, height - 0.015])
    parts = [
        lathe([(base, 0), (base, 0.018), (0.015, 0.02)], color, 100),
        rod((0, 0, 0.02), (0, 0, height), 0.014, color, 100),
        rod(root, root + (length - 0.011) * direction, 0.011, paint(rng), 100),
    ]
    return Body(parts, _marks(peg=root + length * direction))


def brush(rng: Rng) -> Body:
    """Stands on its bristles, whose edge runs along y."""
    width, hair, lean = rng.uniform(0.13, 0.17), rng.uniform(0.04, 0.055), rng.uniform(0.045, 0.065)
    color, top = paint(rng), hair + rng.uniform(0.14, 0.18)
    parts = [
        block((0, 0, hair / 2), (0.008, width, hair), paint(rng), 170),
        block((0, 0, hair + 0.011), (0.026, width + 0.006, 0.022), color, 60),
        rod((0, 0, hair + 0.015), (lean, 0, top), 0.011, color, 70),
    ]
    ends = _marks(left=(0, -width / 2, 0), right=(0, width / 2, 0), edge=(0, 0, 0))
    return Body(parts, ends | _marks(grip=(0.85 * lean, 0, top - 0.025)))


def dustpan(rng: Rng) -> Body:
    """The open edge runs along y and faces +x."""
    width, depth, back = rng.uniform(0.21, 0.26), rng.uniform(0.14, 0.18), rng.uniform(0.045, 0.06)
    color, front = paint(rng), 0.11
    rear = front - depth
    parts = [
        block((front - depth / 2, 0, 0.006), (depth, width, 0.012), color, 180),
        block((rear, 0, back / 2), (0.008, width, back), color, 50),
        *(
            block((rear + 0.3 * depth, side * width / 2, 0.35 * back), (0.6 * depth, 0.008, 0.7 * back), color, 20)
            for side in (-1, 1)
        ),
        rod((rear, 0, back - 0.01), (rear - rng.uniform(0.08, 0.11), 0, back + 0.01), 0.011, paint(rng), 30),
    ]
    return Body(parts, _marks(edge=(front, 0, 0.012)))


def tissue_box(rng: Rng) -> Body:
    """With a tissue in its slot."""
    length, width, height = rng.uniform(0.18, 0.24), rng.uniform(0.1, 0.125), rng.uniform(0.06, 0.11)
    slot, tuft = 0.15 * length, rng.uniform(0.036, 0.046)
    parts = [
        block((0, 0, height / 2), (length, width, height), paint(rng), 250),
        block((slot, 0, height), (0.085, 0.03, 0.001), (0.12, 0.12, 0.12)),
        block((slot, 0, height), (1.41 * tuft, 0.012, 1.41 * tuft), (0.97, 0.97, 0.95), 50, (0, np.pi / 4, 0)),
    ]
    return Body(parts, _marks(tissue=(slot, 0, height + tuft)))


def saucer(rng: Rng) -> Body:
    """A dish with a flat well."""
    radius, height, color = rng.uniform(0.08, 0.095), rng.uniform(0.026, 0.034), paint(rng)
    well, floor = rng.uniform(0.056, 0.062), 0.012
    parts = [
        lathe([(well, 0), (well, floor)], color, 60),
        lathe([(well, floor - 0.004), (radius, height - 0.004)], color, 240, wall=0.005),
    ]
    return Body(parts, _marks(well=(0, 0, floor)))


def bowl(rng: Rng) -> Body:
    """With a flat floor."""
    radius, height, color = rng.uniform(0.088, 0.108), rng.uniform(0.055, 0.072), paint(rng)
    foot, floor = radius * rng.uniform(0.66, 0.74), 0.008
    parts = [
        lathe([(foot, 0), (foot, floor)], color, 40),
        lathe([(foot, 0.002), (0.92 * radius, 0.45 * height), (radius, height)], color, 260, wall=0.005),
    ]
    return Body(parts, _marks(floor=(0, 0, floor)))


def spoon(rng: Rng) -> Body:
    """A ladle that stands on its scoop. The handle rises from its +x side, and ends in a hook."""
    radius, depth, color = rng.uniform(0.023, 0.028), rng.uniform(0.024, 0.03), paint(rng)
    root = np.array([radius - 0.004, 0, depth - 0.004])
    top = root + (rng.uniform(0.01, 0.025), 0, rng.uniform(0.18, 0.22))
    parts = [
        lathe([(0.85 * radius, 0), (0.85 * radius, 0.005)], color, 20),
        lathe([(0.85 * radius, 0.001), (radius, depth)], color, 100, wall=0.003),
        rod(root, top, 0.007, color, 150),
        rod(top, top + (0.035, 0, -0.008), 0.007, paint(rng), 30),
    ]
    return Body(parts, _marks(scoop=(0, 0, 0), grip=root + 0.68 * (top - root)))


def bottle(rng: Rng) -> Body:
    """An obstacle, which no object model knows."""
    radius, height = rng.uniform(0.03, 0.04), rng.uniform(0.22, 0.3)
    outline = [(radius, 0), (radius, 0.65 * height), (0.014, 0.82 * height), (0.014, height)]
    return Body([lathe(outline, paint(rng), 100)])


def clutter(rng: Rng) -> Body:
    """Something that is none of the objects."""
    size, color, kind = rng.uniform(0.035, 0.11, 3), paint(rng), rng.integers(4)
    if kind == 0:
        return Body([block((0, 0, size[2] / 2), size, color)])
    if kind == 1:
        return Body([blob((0, 0, size[2] / 2), size, color)])
    if kind == 2:
        return Body([rod((-size[0] / 2, 0, size[2] / 5), (size[0] / 2, 0, size[2] / 5), size[2] / 5, color)])
    radius, height = 0.35 * size[0], 1.2 * size[2]
    return Body([lathe([(radius, 0), (radius, height), (radius / 3, 1.2 * height), (radius / 3, 1.4 * height)], color)])


OBJECTS: dict[str, Callable[[Rng], Body]] = {
    make.__name__: make for make in (kettle, cup, stick, roll, hat, rack, brush, dustpan, tissue_box)
}
TABLEWARE: dict[str, Callable[[Rng], Body]] = {make.__name__: make for make in (saucer, bowl, spoon)}
