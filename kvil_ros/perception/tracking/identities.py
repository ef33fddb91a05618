"""Ids for the objects in view, by nearest-neighbour data association."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from kvil_ros.geometry.fit import lengths

_SAME_PLACE = 0.04  # metres within which an object is the one that stood there; two cups cannot be so near
_STILL_FOLLOWED = 1.0  # seconds without an observation, after which the tracker may have found another one of the kind


@dataclass
class _Known:
    name: str
    centre: np.ndarray


class Identities:
    """An object keeps its id while it is followed, or stays where it is. Places are (3,) in the base frame."""

    def __init__(self) -> None:
        self._known: dict[str, _Known] = {}
        self._followed: dict[str, tuple[str, float]] = {}  # per kind, the id and the time of its last observation
        self._counts: Counter[str] = Counter()

    def of_resting(self, name: str, centres: list[np.ndarray], without: str = "") -> list[str]:
        """The ids of objects that are not followed, by the Hungarian method on their distances to the known places.

        One that is near no known place gets a new id. The places are remembered for the next call.

        Args:
            name: Their kind, such as cup.
            centres: (3,) metres in the base frame, one for each object.
            without: The id of the one of that kind that is followed, which none of these can be.
        """
        known = [own_id for own_id, one in self._known.items() if one.name == name and own_id != without]
        places = np.reshape([self._known[own_id].centre for own_id in known], (-1, 3))
        distances = lengths(np.reshape(centres, (-1, 1, 3)) - places)
        pairs = zip(*linear_sum_assignment(np.minimum(distances, _SAME_PLACE)))
        matches = {row: known[column] for row, column in pairs if distances[row, column] < _SAME_PLACE}
        ids = [matches.get(row) or self._new_id(name) for row in range(len(centres))]
        self._known |= {own_id: _Known(name, centre) for own_id, centre in zip(ids, centres)}
        return ids

    def _new_id(self, name: str) -> str:
        self._counts[name] += 1
        return f"{name}-{self._counts[name]}"

    def of_followed(self, name: str, centre: np.ndarray, time: float) -> str:
        """The id of the object that the tracker follows under a name. To be asked for each frame that shows it.

        Args:
            centre: (3,) metres in the base frame.
            time: The frame's, in seconds.
        """
        own_id, seen_at = self._followed.get(name, ("", -np.inf))
        if not 0 <= time - seen_at < _STILL_FOLLOWED:
            (own_id,) = self.of_resting(name, [centre])
        self._known[own_id], self._followed[name] = _Known(name, centre), (own_id, time)
        return own_id

    def let_go(self, name: str) -> None:
        """The tracker is about to follow another object of that kind."""
        self._followed.pop(name, None)
