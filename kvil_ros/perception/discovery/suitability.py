"""Whether a take will do as a demonstration, and what to change in the next.

This has to answer while the table is still set, so it asks no network but MediaPipe. It cannot say that the right
objects will be found; the preview of `kvil learn` does.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.picture import CHANGE, depth_tolerance
from kvil_ros.perception.preprocessing.corrections import corrected
from kvil_ros.recordings.frame import Frame, Recording

_MOMENT = 0.3  # seconds at either end, in which nothing should move
_BUSY = 0.1  # of the pixels that are ever vacated, which change in such a moment if something does
_COARSE = 0.003  # metres that a pixel may cover: a mug is then 30 pixels wide
_ENOUGH_DEPTH = 0.6  # of the pixels at what moves
_DARK = 30  # the median level of an image
_LONGEST_GAP = 0.3  # seconds between frames, in which a hand travels a mug's width


@dataclass(frozen=True)
class Suitability:
    """`fault` is why a take will not do, or empty. `advice` is what would make a better one."""

    fault: str
    advice: list[str]


def _is_busy(footage: Footage, first: Frame, second: Frame) -> bool:
    """Whether depth changes between two frames in a good part of the pixels that ever change."""
    before, after = (footage.seen_from_first(frame).depth for frame in (first, second))
    nearer = np.minimum(before, after)
    changed = ((nearer > 0) & (np.abs(after - before) > CHANGE * depth_tolerance(nearer))).view(np.uint8)
    return bool(
        cv2.morphologyEx(changed, cv2.MORPH_OPEN, np.ones((5, 5), np.uint8)).sum() > _BUSY * footage.vacated.sum()
    )


def _advice(footage: Footage) -> Iterator[str]:
    """A sentence for each habit of this take that makes discovery fail more often."""
    recording, first = footage.recording, footage.first
    times = np.array(recording.times)
    if _is_busy(footage, first, recording[min(int(np.searchsorted(times, times[0] + _MOMENT)), len(times) - 1)]):
        yield "something moves as it begins; start with the objects at rest and the hands away, so that they show whole"
    if _is_busy(footage, recording[int(np.searchsorted(times[:-1], times[-1] - _MOMENT, "right")) - 1], recording[-1]):
        yield "something moves as it ends; go on for a second after the task, so that it shows whether you let go"
    if not recording.corrections.shows_hand:
        yield "no hand is recognised, so the skill may not know where to grasp; show a bare hand, with its back in view"
    depths = first.depth[footage.vacated]
    if np.mean(depths > 0) < _ENOUGH_DEPTH:
        yield f"only {np.mean(depths > 0):.0%} of what moves has depth; avoid what is clear, black or shiny"
    if depths.any() and (distance := np.median(depths[depths > 0])) > _COARSE * first.camera.fx:
        yield f"what moves is {distance:.1f} m away; come nearer than {_COARSE * first.camera.fx:.1f} m"
    if np.median(first.color.max(2)) < _DARK:
        yield "the images are dark; add light"
    if (gap := np.diff(times).max()) > _LONGEST_GAP:
        yield f"frames are up to {gap:.1f} s apart; record ten or more a second"


def suitability(recording: Recording) -> Suitability:
    """By the checks with which discovery begins, and by some habits that make it fail less often."""
    try:
        return Suitability("", list(_advice(Footage(corrected(recording).once_well_exposed()))))
    except KvilError as error:
        return Suitability(str(error).removeprefix(f"{recording.path}: "), [])
