"""A pixel or a box with which a user points at an object."""

import re
from dataclasses import dataclass

import numpy as np

from kvil_ros.errors import KvilError
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.pieces import MAX_STILL_SIZE, MIN_PIXELS, Piece, joined, pieces_of
from kvil_ros.perception.discovery.skin import Skin

_SYNTAX = re.compile(r"(?:(\d{1,9}):)?([^=]+)=(\d{1,9}),(\d{1,9})(?:,(\d{1,9}),(\d{1,9}))?")
_SLIP = 8  # pixels by which a user may miss
_PART_GAP = 0.02  # metres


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


def _region(hint: Hint, footage: Footage) -> np.ndarray:
    """The (H, W) pixels of the footage that the hint covers."""
    original = footage.recording[0].camera
    if (np.array(hint.corners) > (original.width, original.height)).any():
        raise KvilError(f"the place given for the {hint.name} is outside its {original.width}x{original.height} images")
    corners = np.rint(np.array(hint.corners) * footage.camera.width / original.width).astype(int)
    margin = _SLIP if len(corners) == 1 else 0
    (left, top), (right, bottom) = (corners.min(0) - margin).clip(0), corners.max(0) + margin + 1
    region = np.zeros((footage.camera.height, footage.camera.width), bool)
    region[top:bottom, left:right] = True
    return region


def hinted_piece(hint: Hint, footage: Footage, skin: Skin | None) -> Piece:
    """The thing at the pixel, or the largest in the box, without the hand that may hold it."""
    picture, region = footage.samples[0], _region(hint, footage)
    raised = footage.raised(picture)
    on_arm = np.zeros_like(raised)
    if skin is not None:  # skin that reaches in from outside; a thing may itself have the colour of skin
        for patch in pieces_of(0, picture, raised & skin.mask(picture, raised & ~footage.steady(picture))):
            if patch.share_in(region) < 0.5 and not (len(hint.corners) == 1 and patch.mask[region].mean() > 0.5):
                on_arm |= patch.mask
    pieces = joined(pieces_of(0, picture, raised & ~on_arm & (region | (len(hint.corners) == 1))), _PART_GAP)
    piece = max(pieces, key=lambda piece: piece.mask[region].sum(), default=None)
    if piece is None or not piece.mask[region].any():
        raise KvilError(
            f"at the place given for the {hint.name}, nothing of {MIN_PIXELS} pixels stands out from the table in depth"
        )
    if piece.size > MAX_STILL_SIZE:
        raise KvilError(f"the thing at the pixel of the {hint.name} is {piece.size:.1f} m across; give a box round it")
    return piece
