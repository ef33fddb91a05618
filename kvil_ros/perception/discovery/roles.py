"""Finding the moved object and its target in one demonstration."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kvil_ros.errors import KvilError
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.discovery import targets
from kvil_ros.perception.discovery.following import Trail, begin, follow
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.hints import Hint, hinted_piece
from kvil_ros.perception.discovery.movers import candidates_in_turn
from kvil_ros.perception.discovery.pieces import MIN_PIXELS, Piece
from kvil_ros.perception.discovery.skin import find_skin
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.tracking.alignment import mask_of
from kvil_ros.perception.tracking.hands import HandTracker
from kvil_ros.perception.tracking.instances import best_instance
from kvil_ros.perception.tracking.recognition import Clutter
from kvil_ros.tracks import HAND

_MIN_TRAVEL = 0.04  # metres
_MIN_FOLLOWED = 0.4  # the share of the frames


class UnclearError(KvilError):
    """The recording does not say which thing is `name`. A hint would, and another recording may."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(cause)
        self.name = name


@dataclass(frozen=True)
class Clues:
    """What is known of the objects from elsewhere.

    Attributes:
        hints: By name, those that are meant for this recording.
        known: By name, the instances found in other recordings.
        pointed_out: The names that have a hint in any recording. For those, recognition goes before guessing.
    """

    hints: Mapping[str, Hint]
    known: Mapping[str, Sequence[Instance]]
    pointed_out: frozenset[str]


class Study:
    """The search for both objects in one recording."""

    def __init__(self, footage: Footage, clues: Clues) -> None:
        self._footage, self._clues, self._skin = footage, clues, find_skin(footage)

    def objects(self, moved: str, target: str) -> tuple[dict[str, Trail], int]:
        """The trail of each, apart from a hand, and a frame in which the moved one is at its goal."""
        trails, others = {}, list[Trail]()
        if moved == HAND:
            path = self._path_of_hand()
        else:
            trails[moved], *others = self._movers(moved)
            path = trails[moved].path()
        trails[target] = self._target(target, path, trails.get(moved), others)
        if not trails[target].reconstruction.substantial:
            raise UnclearError(target, "too little of it has depth")
        return trails, targets.goal_frames(path)[-1]

    def _path_of_hand(self) -> targets.Path:
        hands = HandTracker()
        found = {index: hands.update(self._footage.frame(index)) for index in self._footage.indices}
        path = {index: hand[0] for index, hand in found.items() if hand is not None}
        if len(path) < _MIN_FOLLOWED * len(found):
            raise KvilError(f"a hand is seen in only {len(path)} of {len(found)} frames")
        return path

    def _recognised(self, name: str, indices: Sequence[int]) -> list[Piece]:
        """The first sight, if any, of an instance that another recording showed."""
        for index in indices if self._clues.known.get(name) else ():
            picture = self._footage.samples[index]
            found = best_instance(self._clues.known[name], picture, Clutter.of(picture), np.random.default_rng(index))
            if found is not None and (mask := mask_of(found, picture) & (picture.depth > 0)).sum() >= MIN_PIXELS:
                return [Piece(index, picture, mask)]
        return []

    def _mover_candidates(self, name: str) -> Iterator[list[Piece]]:
        if name in self._clues.hints:
            yield [hinted_piece(self._clues.hints[name], self._footage, self._skin)]
            return
        indices = list(self._footage.samples)[::3]
        if name in self._clues.pointed_out:
            yield self._recognised(name, indices)
        yield from candidates_in_turn(self._footage, self._skin)
        yield self._recognised(name, indices)

    def _movers(self, name: str) -> list[Trail]:
        """The things that can be followed on a journey, the one that goes farthest first."""
        cause = "nothing that moves can be told from the person"
        for pieces in self._mover_candidates(name):
            journeys = []
            for trail in (follow(piece, self._footage, self._skin) for piece in pieces):
                if not trail.reconstruction.substantial:
                    continue
                frames, distance = len(self._footage.indices), targets.travel(trail.path()).max()
                if len(trail.poses) < _MIN_FOLLOWED * frames:
                    cause = f"what was taken for it can be followed in only {len(trail.poses)} of {frames} frames"
                elif distance < _MIN_TRAVEL:
                    cause = "what was taken for it does not move"
                else:
                    journeys.append((distance, trail))
            if journeys:
                return [trail for _, trail in sorted(journeys, key=lambda journey: -journey[0])]
        raise UnclearError(name, cause)

    def _target(self, name: str, path: targets.Path, moved: Trail | None, also_moved: list[Trail]) -> Trail:
        footage = self._footage
        if name in self._clues.hints:
            return self._standing(hinted_piece(self._clues.hints[name], footage, self._skin))
        index = targets.clearest_sample(footage, path)
        if name in self._clues.pointed_out and (pieces := self._recognised(name, [index])):
            return self._standing(pieces[0])

        in_the_way = path.get(index)
        if moved is not None and index in moved.poses:
            in_the_way = transform(moved.poses[index], moved.reconstruction.draft().points)
        things = targets.still_things(footage, index, in_the_way, self._skin)
        paths = [trail.path() for trail in also_moved] + [dict.fromkeys(path, thing.outline.data) for thing in things]
        near = targets.nearest([targets.gap_at_goal(path, other, footage) for other in paths])
        if not near:
            raise UnclearError(name, "the motion ends near nothing that stands out from the table")
        if near[0] < len(also_moved):
            return also_moved[near[0]]
        rivals = [things[number - len(also_moved)] for number in near if number >= len(also_moved)]
        if len(rivals) > 1:
            sights = self._recognised(name, [index])
            rivals = [rival for rival in rivals if any(sight.share_in(rival.mask) > 0.5 for sight in sights)] or rivals
        if len(rivals) > 1:
            places = " and ".join("{},{}".format(*footage.original_pixel(rival.pixel)) for rival in rivals[:2])
            raise UnclearError(name, f"the motion ends about as near to the things at {places}")
        return self._standing(rivals[0])

    def _standing(self, piece: Piece) -> Trail:
        trail = begin(piece, self._footage)
        trail.poses = dict.fromkeys(self._footage.indices, trail.poses[piece.index])
        return trail
