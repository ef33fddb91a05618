"""What a person moves in a demonstration, told apart from the person."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.pieces import EDGE, MAX_SIZE, MIN_PIXELS, Piece, joined, pieces_of
from kvil_ros.perception.discovery.skin import Skin
from kvil_ros.perception.picture import Picture

_MAX_FREE_SIZE = 0.45  # metres; anything larger may be an arm with its load
_MOVED = 0.25  # the share of a moved thing's pixels that come to show what is behind it
_PART_GAP = 0.04  # metres between parts of one thing, where a finger or a hole in depth divides it
_HAND_LENGTH = 0.15  # metres
_MAX_CANDIDATES = 3
_GOOD_VIEW = 0.6  # of the pixels that a held thing usually shows


def _unsettled(footage: Footage, picture: Picture) -> np.ndarray:
    """(H, W): what does not stay. A thing that moves a little never uncovers all its pixels."""
    return footage.moving(picture) | ~footage.steady(picture)


def _moved_parts(footage: Footage, index: int, mask: np.ndarray) -> list[Piece]:
    """The things within an (H, W) mask that move, are wholly in view, and are small enough to handle."""
    picture = footage.samples[index]
    moving = footage.moving(picture)
    parts = [part for part in pieces_of(index, picture, mask) if part.edge_distances.min() > EDGE]
    parts = [part for part in parts if part.share_in(moving) > _MOVED / 2]
    return [whole for whole in joined(parts, _PART_GAP) if whole.share_in(moving) > _MOVED and whole.size < MAX_SIZE]


def standing_movers(footage: Footage, index: int, skin: Skin | None) -> list[Piece]:
    """The things that stand untouched on the table in one of the samples, and are elsewhere in another."""
    picture = footage.samples[index]
    raised, untouched = footage.raised(picture), np.zeros(picture.depth.shape, bool)
    on_skin = untouched.copy() if skin is None else skin.mask(picture, raised & footage.moving(picture))

    # Still parts count here, or a hand that rests on the table would be cut off from its body.
    wholes = pieces_of(index, picture, raised)
    free = [whole for whole in wholes if whole.edge_distances.min() > EDGE and whole.size < _MAX_FREE_SIZE]
    arms = [whole for whole in wholes if whole not in free and on_skin[whole.mask].sum() > MIN_PIXELS]
    for whole in free:
        # Away from the person, a thing may have any colour. Near an arm, or in the air, that of skin means a finger.
        alone = footage.stands(whole.points) and all(whole.gap_to(arm) > 2 * _PART_GAP for arm in arms)
        untouched |= whole.mask if alone else whole.mask & ~on_skin
    pieces = _moved_parts(footage, index, untouched & _unsettled(footage, picture))
    return [piece for piece in pieces if footage.stands(piece.points)]


def _lies_beyond_hand(piece: Piece, arm: Piece, on_skin: np.ndarray) -> bool:
    """An arm comes in from the image's edge: sleeve, skin, and only then what it holds."""
    hand = arm.picture.points[arm.mask & on_skin]
    if len(hand) < MIN_PIXELS / 3:
        return False
    hand = hand[:: 1 + len(hand) // 1000]
    gaps = piece.outline.query(hand)[0]
    shoulder = KDTree(arm.points[arm.edge_distances <= arm.edge_distances.min() + EDGE])
    beyond = np.median(shoulder.query(piece.outline.data)[0])
    return bool(gaps.min() < _PART_GAP and beyond > np.median(shoulder.query(hand[gaps < _HAND_LENGTH])[0]))


def held_movers(footage: Footage, index: int, skin: Skin) -> list[Piece]:
    """What a hand holds in one of the samples, the largest first."""
    picture = footage.samples[index]
    loose = footage.raised(picture) & _unsettled(footage, picture)
    on_skin = skin.mask(picture, loose)
    arms, moving_skin = pieces_of(index, picture, loose), on_skin & footage.moving(picture)
    return [
        piece
        for piece in _moved_parts(footage, index, loose & ~on_skin)
        if any(_lies_beyond_hand(piece, arm, moving_skin) for arm in arms)
    ]


def candidates_in_turn(footage: Footage, skin: Skin | None) -> Iterator[list[Piece]]:
    """What may be the moved object, best first: seen untouched before it moves, or after, or else in the hand."""
    indices = list(footage.samples)
    for index in (indices[0], indices[-1]):
        yield standing_movers(footage, index, skin)[:_MAX_CANDIDATES]
    if skin is not None:
        held = [pieces[0] for index in indices[::3] for pieces in [held_movers(footage, index, skin)] if pieces]
        # The earliest good view, since the object's frame takes its up from it.
        usual = np.median([len(piece.points) for piece in held]) if held else 0
        yield [piece for piece in held if len(piece.points) > _GOOD_VIEW * usual][:1]
