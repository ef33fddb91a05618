"""Greedy label placement: each label goes to the free place that is nearest to its dot."""

import numpy as np

from kvil_ros.geometry.fit import lengths

_PLACES = 60  # that are tried across the picture, and as many down it


def label_centres(dots: np.ndarray, sizes: np.ndarray, clearance: float, bounds: np.ndarray) -> np.ndarray:
    """The (N, 2) centres of labels that lie in the picture, and cover neither each other nor any dot.

    Args:
        dots: (N, 2) pixels that the labels are for.
        sizes: (N, 2), their widths and heights.
        clearance: Pixels to keep free round a dot.
        bounds: (2, 2), the picture's upper left and lower right corners.
    """
    centres, taken = [], [(dot, np.full(2, 2 * clearance)) for dot in dots]
    for dot, size in zip(dots, sizes):
        columns, rows = np.linspace(bounds[0] + size / 2, bounds[1] - size / 2, _PLACES).T
        places = np.stack(np.meshgrid(columns, rows), -1).reshape(-1, 2)
        overlaps = np.sum([(np.abs(places - centre) < (size + other) / 2).all(1) for centre, other in taken], 0)
        centres.append(places[np.lexsort((lengths(places - dot), overlaps))[0]])
        taken.append((centres[-1], size))
    return np.reshape(centres, (-1, 2))
