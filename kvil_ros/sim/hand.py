"""A demonstrator's hand."""

from itertools import pairwise

import numpy as np

from kvil_ros.geometry.rigid import rotation_from
from kvil_ros.sim.parts import Body, Part, blob, rod

# A right hand with the palm down and the fingers along -x. Per finger: its first landmark, then its three bones.
_FINGERS = (
    ((-0.022, -0.024, -0.006), (-0.026, -0.026, -0.006), (-0.026, -0.017, -0.004), (-0.022, -0.012, -0.002)),
    ((-0.092, -0.028, 0.0), (-0.039, -0.009, -0.003), (-0.023, -0.005, -0.004), (-0.020, -0.004, -0.005)),
    ((-0.096, -0.005, 0.002), (-0.044, 0.000, -0.003), (-0.027, 0.000, -0.005), (-0.021, 0.000, -0.005)),
    ((-0.090, 0.016, 0.0), (-0.040, 0.008, -0.003), (-0.025, 0.005, -0.004), (-0.020, 0.004, -0.005)),
    ((-0.080, 0.035, -0.003), (-0.029, 0.015, -0.002), (-0.018, 0.009, -0.003), (-0.017, 0.008, -0.004)),
)
_SKIN = np.array([[0.95, 0.74, 0.62], [0.72, 0.5, 0.38]])
_CLOSED_THUMB = (_FINGERS[0][0], (-0.026, -0.016, -0.024), (-0.028, -0.002, -0.02), (-0.025, 0.0, -0.012))
_BENDS = np.radians([0, 55, 125, 165])  # of a closed finger's bones, from the palm's plane

Curls = tuple[float, ...]  # from the thumb to the little finger: 0 is straight, and 1 closed
OPEN, FIST, POINTING, PINCH = (0.0,) * 5, (1.0, 0.85, 0.85, 0.85, 0.85), (1.0, 0, 1, 1, 1), (1.0, 0.62, 0.3, 0.2, 0.1)


def _bones(curls: Curls) -> np.ndarray:
    """(5, 4, 3), like `_FINGERS`."""
    bones = np.array(_FINGERS)
    bones[0] += curls[0] * (_CLOSED_THUMB - bones[0])
    for finger, curl in zip(bones[1:], curls[1:]):
        finger[:] = np.einsum("bij,bj->bi", rotation_from(np.outer(curl * _BENDS, (0, -1, 0))), finger)
    return bones


def hand(rng: np.random.Generator, left: bool = False, curls: Curls = OPEN) -> Body:
    """Its points are MediaPipe's 21 landmarks, at the centres of the joints. The wrist is the origin."""
    size = rng.uniform(0.95, 1.05) * np.array([1, -1 if left else 1, 1])
    skin = _SKIN[0] + rng.random() * (_SKIN[1] - _SKIN[0])
    fingers = np.cumsum(_bones(curls), axis=1) * size
    landmarks = np.vstack([np.zeros(3), *fingers])
    parts = [Part([], landmarks, skin), blob(size * (-0.048, 0.001, -0.002), (0.11, 0.082, 0.03), skin)]
    for joints, thickness, curl in zip(fingers, (1.25, 1.0, 1.02, 0.97, 0.88), (0, *curls[1:])):
        parts.append(rod((-0.008, 0.35 * joints[0, 1], 0), joints[0], 0.0125, skin))
        for (start, end), radius in zip(pairwise(joints), (0.0098, 0.0088, 0.0078)):
            parts.append(rod(start, end, thickness * radius, skin))
        bend = curl * _BENDS[-1]
        nail = 0.75 * joints[3] + 0.25 * joints[2] + rotation_from((0, -bend, 0)) @ (0, 0, 0.0062 * thickness)
        parts.append(blob(nail, (0.014, 0.011, 0.005), 0.6 * skin + (0.4, 0.33, 0.33), (0, -0.22 - bend, 0)))
    parts.append(rod(size * (-0.025, -0.022, -0.006), size * (-0.06, -0.032, -0.004), 0.014, skin))
    parts += [rod((0, 0.009 * side, 0), (0.2, 0.016 * side, 0), 0.02, skin) for side in (-1, 1)]
    parts.append(rod((0.13, 0, 0), (0.3, 0, 0), 0.042, rng.uniform(0.1, 0.6, 3)))
    return Body(parts, {"index_tip": landmarks[8], "middle_tip": landmarks[12]})
