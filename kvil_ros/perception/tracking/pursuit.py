"""One instance's way from frame to frame, once it has been found."""

from collections.abc import Callable

import numpy as np

from kvil_ros.geometry.rigid import pose_from, transform
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.tracking.alignment import Placement, aligned, mask_of, placed, roughly_aligned, tolerance_at
from kvil_ros.perception.tracking.marks import Marks
from kvil_ros.perception.tracking.motion import MAX_PREDICTION, Motion
from kvil_ros.perception.tracking.recognition import Clutter, catch_up

_MAX_SPEED = 1.5  # metres a second, of a hand that shows a task
_USUAL_SURPRISE = 0.08  # of the instance's size: how far from its predicted pose it usually is
_SLUMP = 0.85  # of the last quality; with less, the instance may have got away
_WORTH_MOVING = 0.02  # of the quality, which a motion must gain for an instance at rest to be moved


class Pursuit:
    """Times may run backwards, as when a demonstration is followed back from its best view."""

    def __init__(self, placement: Placement, picture: Picture, time: float) -> None:
        self.last, self.time, self._picture = placement, time, picture
        self.mask = mask_of(placement, picture)  # (H, W), in the last picture
        self._marks = Marks().renewed(picture, self.mask, placement.pose)
        self._marks_ahead = Marks()  # in the picture that was last looked at
        self._motion = Motion()
        self._rng = np.random.default_rng(0)

    def look(
        self, instance: Instance, picture: Picture, time: float, clutter_in: Callable[[Picture], Clutter]
    ) -> Placement:
        """The best placement near the last. `instance` is the last one, or that with more of its surface known."""
        predicted = self._motion.ahead(self.last.pose, self.last.instance.centre, time - self.time)
        starts = [predicted, roughly_aligned(instance, picture, predicted, _USUAL_SURPRISE * instance.size).pose]
        best = max((aligned(instance, picture, pose) for pose in starts), key=lambda one: one.quality)

        if best.quality < _SLUMP * self.last.quality:
            reach = instance.size / 2 + _MAX_SPEED * min(abs(time - self.time), MAX_PREDICTION)
            near = clutter_in(picture).within(transform(predicted, instance.centre), reach)
            caught = catch_up(instance, picture, near, self.last.pose, self._rng)
            best = caught if caught is not None and caught.quality > best.quality else best

        # Depth alone may have turned it any way that its shape allows, so the marks start from the predicted turn.
        shift = transform(best.pose, instance.centre) - transform(predicted, instance.centre)
        expected = pose_from(None, shift) @ predicted
        self._marks_ahead = self._marks.followed(self._picture, picture, expected)
        if len(self._marks_ahead.points):
            marked = aligned(instance, picture, expected, self._marks_ahead)
            marked = aligned(instance, picture, marked.pose, self._marks_ahead)
            best = marked if marked.quality > _SLUMP * best.quality else best

        # Noise and passing hands would otherwise make a standing object tremble, and a round one creep about its axis.
        unmoved = placed(instance, picture, self.last.pose)
        as_good = unmoved.quality >= best.quality - _WORTH_MOVING * abs(best.quality)
        return unmoved if as_good and self._marks_ahead.agree_with(picture, unmoved.pose) else best

    def accept(self, placement: Placement, picture: Picture, time: float) -> None:
        """Go on from what `look` has just found in this picture."""
        instance, self._motion = placement.instance, Motion()
        if instance.apart(placement.pose, self.last.pose) > tolerance_at(instance, placement.pose) / 3:
            self._motion = Motion.between(self.last.pose, placement.pose, instance.centre, time - self.time)
        self.last, self.time, self._picture, self.mask = placement, time, picture, mask_of(placement, picture)
        self._marks = self._marks_ahead.renewed(picture, self.mask, placement.pose)
