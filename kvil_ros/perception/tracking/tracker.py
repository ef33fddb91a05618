"""A frame to the objects in it."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from kvil_ros.errors import unknown
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.models.interfaces import Matcher, Segmenter
from kvil_ros.perception.models.model import ObjectModel
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.tracking.hands import HandTracker
from kvil_ros.perception.tracking.instances import InstanceTracker
from kvil_ros.perception.tracking.recognition import Clutter
from kvil_ros.recordings.frame import Frame
from kvil_ros.tracks import HAND


class Tracker:
    """One object for each of `names`, which may include the hand. By default, everything that the model knows.

    An object is first sought as one of the instances that were demonstrated, and then as any of its scanned category.
    A `live` tracker does not keep what it follows waiting while it looks for a category that is missing.
    """

    def __init__(
        self,
        model: ObjectModel,
        names: Sequence[str] = (),
        segmenter: Segmenter | None = None,
        matcher: Matcher | None = None,
        live: bool = False,
    ) -> None:
        known = [*model.names, HAND]
        if strangers := [name for name in names if name not in known]:
            raise unknown("object", strangers[0], known)
        self.names, self._segmenter = list(dict.fromkeys(names or known)), segmenter
        self._instances = {
            name: InstanceTracker(model.instances[name], model.shapes[name].round)
            for name in self.names
            if name in model.instances
        }
        self._overruled: set[str] = set()  # names for which the user chose another object than their instances
        self._categories = None
        if scanned := [name for name in self.names if name in model.scanned]:
            from kvil_ros.perception.tracking.categories import CategoryTracker  # torch takes seconds to import

            self._categories = CategoryTracker(model, scanned, segmenter, matcher, live)
        self._hands = HandTracker() if HAND in self.names else None

    def choose(self, frame: Frame, point: np.ndarray, names: Sequence[str] = ()) -> str | None:
        """From now on follow the object at a (3,) point in the camera's frame, and not another of its name.

        Returns which of `names`, or else of all, it is. If it is none, nothing changes.
        """
        for name in names or self.names:
            if name in self._instances and self._instances[name].choose(Picture.of(frame), frame.time, point):
                self._overruled.discard(name)
                return name
            if self._categories is not None and self._categories.choose(name, frame, point):
                self._overruled.add(name)
                return name
        return None

    def update(self, frame: Frame) -> dict[str, Detection]:
        """The objects that this frame shows."""
        found = self._known_instances(frame) if self._instances else {}
        if self._categories is not None:
            found |= self._categories.update(frame, skipped=found)
        if self._hands is not None and (hand := self._hands.update(frame)) is not None:
            found[HAND] = Detection(*hand)
        return found

    def _known_instances(self, frame: Frame) -> dict[str, Detection]:
        whole = Picture.of(frame)
        masks = {} if self._segmenter is None else self._segmenter.masks(frame.color)
        clutter_in, found = cache(Clutter.of), {}
        for name, tracker in self._instances.items():
            if name in self._overruled:
                continue
            picture = whole if self._segmenter is None else whole.only(masks.get(name, frame.depth < 0))
            if (detection := tracker.update(picture, frame.time, clutter_in)) is not None:
                found[name] = detection
        return found
