"""A pixel or a box with which a user points at an object."""

import re
from dataclasses import dataclass

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.things import REACH, whole_of
from kvil_ros.perception.segmentation import sam
from kvil_ros.perception.segmentation.prompts import regions_at, regions_in_boxes
from kvil_ros.perception.segmentation.region import GOOD_MASK, Region

_SYNTAX = re.compile(r"(?:(\d{1,9}):)?([^=]+)=(\d{1,9}),(\d{1,9})(?:,(\d{1,9}),(\d{1,9}))?")


@dataclass(frozen=True)
class Hint:
    """`corners` are one or two pixels (column, row) in the first frame of the recording `number`, counted from 1."""

    number: int
    name: str
    corners: tuple[tuple[int, int], ...]

    @staticmethod
    def parse(text: str) -> "Hint":
        """From the text after `--at`."""
        if (match := _SYNTAX.fullmatch(text.replace(" ", ""))) is None:
            raise KvilError(f"--at expects [N:]NAME=X,Y or [N:]NAME=X1,Y1,X2,Y2, not {text!r}")
        numbers = [int(number) for number in match.groups()[2:] if number is not None]
        return Hint(int(match[1] or 1), match[2], tuple(zip(numbers[::2], numbers[1::2])))


def _box_iou(first: np.ndarray, second: np.ndarray) -> float:
    """Intersection over union of two (2, 2) boxes, each its least and its greatest pixel."""
    shared = (np.minimum(first[1], second[1]) - np.maximum(first[0], second[0])).clip(0).prod()
    return float(shared / max(np.ptp(first, axis=0).prod() + np.ptp(second, axis=0).prod() - shared, 1))


def hinted_region(hint: Hint, footage: Footage) -> Region:
    """The mask of the thing in the first frame that is at a hint's pixel, or that fills its box."""
    frame, stored = footage.first, footage.recording.source[0].camera
    if (np.array(hint.corners) > (stored.width, stored.height)).any():
        raise KvilError(f"the place given for the {hint.name} is outside its {stored.width}x{stored.height} images")
    corners = np.array([footage.recording.corrections.orientation.pixel(corner, stored) for corner in hint.corners])

    def is_thing(region: Region) -> bool:
        return region.quality > GOOD_MASK and region.size > 0 and not region.is_backdrop

    if len(corners) == 2:
        box = np.sort(corners, axis=0)
        regions = regions_in_boxes(frame, footage.planes, box[None], sam.FINE)
        if regions := [region for region in regions if not region.is_backdrop]:
            return max(regions, key=lambda region: region.quality * _box_iou(region.box, box))
    elif parts := list(filter(is_thing, regions_at(frame, footage.planes, corners, REACH * frame.camera.fx))):
        return whole_of(parts[0], footage, parts[1:], footage.clusters > 0, is_thing)
    raise KvilError(f"at the place given for the {hint.name}, nothing with depth stands out from the table or the wall")
