"""One object's way from frame to frame, once it has been found. It needs no network."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.tracking.categories.belief import confidence_in_followed
from kvil_ros.perception.tracking.categories.evidence import Evidence
from kvil_ros.perception.tracking.categories.fitting import Fit, refined, remembered
from kvil_ros.perception.tracking.categories.rivals import contested, heading_is_held, slides
from kvil_ros.perception.tracking.categories.scene import Scene
from kvil_ros.perception.tracking.categories.search import Find
from kvil_ros.perception.tracking.categories.sighting import Sighting
from kvil_ros.perception.tracking.detection import MIN_CONFIDENCE, SURE
from kvil_ros.perception.tracking.motion import MAX_PREDICTION, Motion

_POINTS, _SAMPLE_SHARE = 1000, 0.45  # of those that a search uses; a rigid pose needs fewer than a shape
_CORNERS = 100  # points that outline the figure
_MARGIN = 0.02  # metres round the figure that are looked at, besides what it may have moved
_MAX_ACCELERATION, _MAX_SURPRISE = 6.0, 0.1  # metres a second squared, of a hand that shows a task; and metres
_NARROW = np.array([1.5, 0.9, 0.7])  # depth tolerances, for `refined`
_NOISE = 0.2  # of a depth tolerance: a first step that is shorter says that nothing has moved
_RESHAPING = np.array([3, 2, 1, 0.7])
_SLIDES = (1.2, 0.6, 0.3)  # depth tolerances
_WORTH_SLIDING = 0.005  # of the score
_SLUMP = 0.9  # of the last score; with less, it may have got away
_AS_SOUND = 0.015  # of `Evidence.soundness`, which is noise
_WORTH_RESHAPING = 0.01  # of the score
_REVIEW_PERIOD = 0.5  # seconds
_SETTLING = 2  # frames after the first, each of which refines the shape
_MEMORY = 0.7  # of what was known of the shape, from one review to the next
_NEW_SIDE, _UNCOVERED = 0.4, 0.03  # between rotation matrices, which is 16 degrees; and of `Evidence.shown`
_MOVED = 0.02  # metres, after which it must be asked again which way round it is
# Of `Evidence.overflow`: a handle that the figure has elsewhere, and another thing of its colour that touches it.
_STRAY, _CROWDED = 0.05, 0.2


def _improves(new: Evidence, old: Evidence, worth: float = 0.0) -> bool:
    """By a share `worth` of the score, and no less soundly: clinging to a neighbour explains more, but loosely."""
    return new.score > old.score + worth * abs(old.score) and new.soundness > old.soundness - _AS_SOUND


class Pursuit:
    """Follows a find as a rigid `fit`, and now and then reviews its shape and heading.

    Attributes:
        evidence: The last that was believed, in a `window` of the frame at `time`.
        decided: Whether it is known which way round the object is.
    """

    def __init__(self, find: Find, time: float) -> None:
        self.evidence, self.window, self.time, self.decided = find.evidence, find.window, time, find.decided
        self.confidence, self._density = find.confidence, find.evidence.sighting.density
        self._pliant = remembered(find.evidence.painted(), find.evidence.sighting, 0)
        self.fit = self._set(self._pliant)
        self._motion = Motion()
        self._frames, self._reviewed, self._contested = 0, time, self.fit
        self._shown = find.evidence.shown  # when its shape was last fitted

    @property
    def hunch(self) -> Fit:
        """What to try first in a search: its shape as last known, in its last place."""
        return self._pliant.at(self.fit.pose)

    @staticmethod
    def _set(pliant: Fit) -> Fit:
        return Fit.guess(pliant.figure.thinned(_POINTS).set_as(pliant.coefficients), pliant.pose)

    def _predicted(self, elapsed: float) -> Fit:
        if self._motion.resting:
            return self.fit
        return self.fit.at(self._motion.ahead(self.fit.pose, self.fit.figure.centre, elapsed))

    def _look(self, start: Fit, sighting: Sighting, surprise: float) -> Evidence:
        """The best fit near `start`, which may be `surprise` metres off."""
        tolerance, resting = start.tolerance, start is self.fit
        fit = refined(start, sighting, tolerance * _NARROW[:1])
        correction = fit.apart(start) / tolerance
        if resting and correction < _NOISE:
            fit = start
        else:
            fit = refined(fit, sighting, tolerance * _NARROW[1 if correction > 2 * _NOISE else -1 :])
        best = Evidence.of(fit, sighting)
        # A large correction may not be the whole of it.
        if best.score < _SLUMP * self.evidence.score or best.fit.apart(start) > tolerance:
            for fit in (start, best.fit):
                fit = refined(fit, sighting, np.geomspace(max(surprise, 3 * tolerance), tolerance, 7), rough=True)
                wide = Evidence.of(refined(fit, sighting, tolerance * _NARROW), sighting)
                best = wide if _improves(wide, best) or _SLUMP * wide.score > best.score else best
        # The least motion that nothing contradicts. A hidden part would otherwise cling to whatever hides it.
        if (
            resting
            and best.fit is not start
            and (unmoved := Evidence.of(start, sighting)).soundness > best.soundness - _AS_SOUND
        ):
            return unmoved
        # A slender figure's overflow leaves out most of what is beside it.
        if best.fit is not start and best.overflow > (_STRAY if start.figure.slender else _CROWDED):
            unturned = Evidence.of(refined(start, sighting, tolerance * _RESHAPING, same_heading=True), sighting)
            return unturned if unturned.soundness > best.soundness - _AS_SOUND else best
        return best

    @staticmethod
    def _slid(evidence: Evidence) -> Evidence:
        """At the best place along its length, in shrinking steps."""
        for step in _SLIDES:
            for fit in slides(evidence.fit, evidence.tolerance * step * np.array([1, -1])):
                other = Evidence.of(fit, evidence.sighting)
                if _improves(other, evidence, _WORTH_SLIDING):
                    evidence = other
                    break
        return evidence

    def _reshaped(self, evidence: Evidence, scene: Scene) -> Evidence:
        """A side that has come into view may correct the shape."""
        sighting = scene.sight(evidence.body[0], _MARGIN, self._density)[0]
        before = Evidence.of(Evidence.of(self._pliant.at(evidence.fit.pose), sighting).painted(), sighting)
        after = Evidence.of(refined(before.fit, sighting, before.tolerance * _RESHAPING), sighting)
        if not _improves(after, before, (self._frames > _SETTLING) * _WORTH_RESHAPING):
            self._pliant = before.fit
            return evidence
        self._pliant = remembered(after.fit, sighting, _MEMORY)
        return Evidence.of(self._set(self._pliant), evidence.sighting)

    def _review(self, evidence: Evidence, scene: Scene) -> Evidence:
        # Only a new side, or one that was hidden, has anything to add.
        turn = np.linalg.norm(evidence.fit.pose[:3, :3] - self._pliant.pose[:3, :3])
        news = turn > _NEW_SIDE or evidence.shown > self._shown + _UNCOVERED or evidence.overflow > _STRAY
        if self._pliant.figure.bends and evidence.overflow < _CROWDED and (news or self._frames <= _SETTLING):
            self._shown = evidence.shown
            evidence = self._reshaped(evidence, scene)
        if self.decided and lengths(evidence.fit.tracked - self._contested.tracked).max() < _MOVED:
            return evidence
        if not (self.decided and evidence.overflow < _STRAY and heading_is_held(evidence)):
            verdict = contested(evidence)
            evidence, self.decided = verdict.evidence if verdict.decided else evidence, verdict.decided
        self._contested = evidence.fit
        return evidence

    def follow(self, scene: Scene, lost: bool) -> bool:
        """Whether it is in view. One that was `lost` must be beyond doubt, near where it was."""
        time = scene.frame.time
        if lost:
            self._motion = Motion()
        elapsed = 0.0 if lost else min(max(time - self.time, 0.0), MAX_PREDICTION)
        start, surprise = self._predicted(elapsed), min(_MAX_ACCELERATION * elapsed**2 / 2, _MAX_SURPRISE)
        sighting, window = scene.sight(
            transform(start.pose, start.figure.points[:_CORNERS]), _MARGIN + surprise, _SAMPLE_SHARE * self._density
        )
        best = self._slid(self._look(start, sighting, surprise))
        if (confidence := confidence_in_followed(best)) < (SURE if lost else MIN_CONFIDENCE):
            return False
        self._motion = Motion()
        if time > self.time and best.fit.apart(self.fit) > best.fit.tolerance / 4:
            self._motion = Motion.between(self.fit.pose, best.fit.pose, self.fit.figure.centre, time - self.time)
        self._frames += 1
        if self._frames <= _SETTLING or not 0 <= time - self._reviewed < _REVIEW_PERIOD:
            best, self._reviewed = self._review(best, scene), time
        self.evidence, self.window, self.time = best, window, time
        self.fit = best.fit if best.fit is self.fit and time != self._reviewed else best.painted()
        self.confidence = confidence
        return True
