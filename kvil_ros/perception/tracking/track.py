"""Frame-to-frame tracking of one object by ICP and optical flow, once it has been found. It needs no network."""

from dataclasses import replace

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, transform
from kvil_ros.perception.detection import MIN_CONFIDENCE, SURE
from kvil_ros.perception.picture import Window
from kvil_ros.perception.registration.ambiguity import contested, differs, heading_is_held, shows_its_heading, slides
from kvil_ros.perception.registration.confidence import confidence_in_followed
from kvil_ros.perception.registration.find import Find
from kvil_ros.perception.registration.icp import Fit, offsets_to_rays, refined, remembered
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.scene_cloud import SceneCloud
from kvil_ros.perception.tracking.flow_start import FlowStart
from kvil_ros.perception.tracking.grasp import HAND_ERROR, Carried
from kvil_ros.perception.tracking.motion import MAX_PREDICTION, Motion
from kvil_ros.recordings.frame import Frame

_POINTS, _SAMPLE_SHARE = 1000, 0.45  # of those that a search uses; a rigid pose needs fewer than a shape
_CORNERS = 100  # points that outline the model
_MARGIN = 0.02  # metres round the model that are looked at, besides what it may have moved
_MAX_ACCELERATION, _MAX_SURPRISE = 6.0, 0.1  # metres a second squared, of a hand that shows a task; and metres
_NARROW = np.array([1.5, 0.9, 0.7])  # depth tolerances, for `refined`
_NOISE = 0.2  # of a depth tolerance: a first step that is shorter says that nothing has moved
_RESHAPING = np.array([3, 2, 1, 0.7])
_SLIDES, _MOST_SLIDES = (1.2, 0.6, 0.3), 10  # depth tolerances, and steps of each size
_WORTH_SLIDING = 0.005  # of the score
_SLUMP = 0.9  # of the last score; with less, it may have got away
_AS_SOUND = 0.015  # of `FitMetrics.soundness`, which is noise
_WORTH_RESHAPING = 0.01  # of the score
_JUMP = 3  # depth tolerances from where its motion led
_LEAP = 0.5  # of its girth, likewise
_SAME_PAINT = 0.025  # metres over which a colour is taken to go on, round to a side that is not seen
_FEW_CORNERS = 4
_IN_VIEW, _UNCHANGED = 0.3, 0.9  # shares of its edges, and of those that are in view
_REVIEW_PERIOD = 0.5  # seconds
_SETTLING = 2  # frames after the first, each of which refines the shape
_MEMORY = 0.7  # of what was known of the shape, from one review to the next
_NEW_SIDE, _UNCOVERED = 0.4, 0.03  # between rotation matrices, which is 16 degrees; and of `FitMetrics.shown`
_MOVED = 0.02  # metres, after which it must be asked again which way round it is
# Of `FitMetrics.overflow`: a handle that the model has elsewhere, and another thing of its colour that touches it.
_STRAY, _CROWDED = 0.05, 0.2


def _improves(new: FitMetrics, old: FitMetrics, worth: float = 0.0) -> bool:
    """By a share `worth` of the score, and no less soundly: clinging to a neighbour explains more, but loosely."""
    return new.score > old.score + worth * abs(old.score) and new.soundness > old.soundness - _AS_SOUND


class Track:
    """Follows a find as a rigid `fit`, and now and then reviews its shape and heading.

    Attributes:
        metrics: The last that was believed, in a `window` of the frame at `time`.
        decided: Whether it is known which way round the object is.
        recognition: See `Find`.
        in_doubt: Whether a mask should check the last fit. Only an object that a mask has found ever is.
        crowded: Whether that fit is in doubt because the thing seems to go on where the model ends.
        unconfirmed: Whether it has jumped so far that it may be on another thing, and no mask has checked that yet.
    """

    def __init__(self, find: Find, frame: Frame) -> None:
        time = frame.time
        self.metrics, self.window, self.time, self.decided = find.metrics, find.window, time, find.decided
        self.confidence, self._density = find.confidence, find.metrics.cloud.density
        fit, cloud = find.metrics.fit, find.metrics.cloud
        if find.region is None:
            fit = find.metrics.painted()
        else:
            # The colours of its unseen sides are a guess. But a handle with none would cling to the hand behind it.
            fit = FitMetrics.of(replace(fit, model=fit.model.unpainted()), cloud).painted()
            fit = replace(fit, model=fit.model.with_colors_spread(_SAME_PAINT))
        self._pliant = remembered(fit, cloud, 0)
        self.fit = self._set(self._pliant)
        self._motion = Motion()
        self._frames, self._reviewed, self._contested = 0, time, self.fit
        self._shown = find.metrics.shown  # when its shape was last fitted
        # A mask has settled its shape already, and says which pixels optical flow may follow.
        self._flow: FlowStart | None = None
        self._ceiling, self.density = 1.0, _SAMPLE_SHARE * self._density
        self.in_doubt = self.crowded = self.unconfirmed = False
        self.recognition = find.recognition
        if find.region is not None:
            self._frames, self._ceiling = _SETTLING + 1, find.confidence
            self._flow = FlowStart.of(find.metrics, find.window, frame)

    @property
    def prior(self) -> Fit:
        """What to try first in a search: its shape as last known, in its last place."""
        return self._pliant.at(self.fit.pose)

    @property
    def resting(self) -> bool:
        """Whether it has not moved since the frame before."""
        return self._motion.resting

    def resembles(self, find: Find) -> bool:
        """Re-identification: whether a find is where this was last seen, or else has its shape and colours."""
        if find.is_part_of(self.metrics):
            return True
        start, cloud = self.fit.at(find.metrics.fit.pose), find.metrics.cloud
        there = FitMetrics.of(refined(start, cloud, start.tolerance * _RESHAPING), cloud)
        return confidence_in_followed(there) >= MIN_CONFIDENCE

    @staticmethod
    def _set(pliant: Fit) -> Fit:
        """A rigid and thinned copy of a deformable fit, which is quick enough for every frame."""
        return Fit.guess(pliant.model.thinned(_POINTS).set_as(pliant.coefficients), pliant.pose)

    def _predicted(self, elapsed: float) -> Fit:
        """The fit where its velocity leads after `elapsed` seconds."""
        if self._motion.resting:
            return self.fit
        return self.fit.at(self._motion.ahead(self.fit.pose, self.fit.model.centre, elapsed))

    def _look(self, start: Fit, cloud: SceneCloud, surprise: float) -> FitMetrics:
        """The best fit to a `cloud` near a `start`, which may be `surprise` metres off.

        ICP runs with a narrow reach first, and with a wide one only if that loses the object. Of fits that are about as
        sound, the one that has moved least is taken.
        """
        tolerance, resting = start.tolerance, start is self.fit
        fit = refined(start, cloud, tolerance * _NARROW[:1])
        correction = fit.apart(start) / tolerance
        if resting and correction < _NOISE:
            fit = start
        else:
            fit = refined(fit, cloud, tolerance * _NARROW[1 if correction > 2 * _NOISE else -1 :])
        best = FitMetrics.of(fit, cloud)
        # A large correction may not be the whole of it.
        if best.score < _SLUMP * self.metrics.score or best.fit.apart(start) > tolerance:
            for fit in (start, best.fit):
                fit = refined(fit, cloud, np.geomspace(max(surprise, 3 * tolerance), tolerance, 7), rough=True)
                wide = FitMetrics.of(refined(fit, cloud, tolerance * _NARROW), cloud)
                best = wide if _improves(wide, best) or _SLUMP * wide.score > best.score else best
        # The least motion that nothing contradicts. A hidden part would otherwise cling to whatever hides it.
        if (
            resting
            and best.fit is not start
            and (unmoved := FitMetrics.of(start, cloud)).soundness > best.soundness - _AS_SOUND
        ):
            return unmoved
        # A slender model's overflow leaves out most of what is beside it.
        if best.fit is not start and best.overflow > (_STRAY if start.model.slender else _CROWDED):
            unturned = FitMetrics.of(refined(start, cloud, tolerance * _RESHAPING, same_heading=True), cloud)
            return unturned if unturned.soundness > best.soundness - _AS_SOUND else best
        return best

    @staticmethod
    def _slid(metrics: FitMetrics) -> FitMetrics:
        """A slender fit at the best place along its length, by a line search in shrinking steps.

        ICP gives no pull that way. Each step is repeated while it helps: a stick that is pulled out of something moves
        by several between two frames.
        """
        for step in _SLIDES:
            for _ in range(_MOST_SLIDES):
                fits = slides(metrics.fit, metrics.tolerance * step * np.array([1, -1]))
                others = (FitMetrics.of(fit, metrics.cloud) for fit in fits)
                if (better := next((one for one in others if _improves(one, metrics, _WORTH_SLIDING)), None)) is None:
                    break
                metrics = better
        return metrics

    def _reshaped(self, metrics: FitMetrics, scene: Scene) -> FitMetrics:
        """Fit the deformation modes again, since a side that has come into view may correct the shape."""
        cloud = scene.cloud_around(metrics.body[0], _MARGIN, self._density)[0]
        before = FitMetrics.of(FitMetrics.of(self._pliant.at(metrics.fit.pose), cloud).painted(), cloud)
        after = FitMetrics.of(refined(before.fit, cloud, before.tolerance * _RESHAPING), cloud)
        if not _improves(after, before, (self._frames > _SETTLING) * _WORTH_RESHAPING):
            self._pliant = before.fit
            return metrics
        self._pliant = remembered(after.fit, cloud, _MEMORY)
        return FitMetrics.of(self._set(self._pliant), metrics.cloud)

    def _review(self, metrics: FitMetrics, scene: Scene) -> FitMetrics:
        """Now and then, correct the shape and ask again which way round the object is.

        Returns the fit to go on with.
        """
        # Only a new side, or one that was hidden, has anything to add.
        turn = np.linalg.norm(metrics.fit.pose[:3, :3] - self._pliant.pose[:3, :3])
        news = turn > _NEW_SIDE or metrics.shown > self._shown + _UNCOVERED or metrics.overflow > _STRAY
        if self._pliant.model.bends and metrics.overflow < _CROWDED and (news or self._frames <= _SETTLING):
            self._shown = metrics.shown
            metrics = self._reshaped(metrics, scene)
        # Optical flow holds a heading. And only a new mask can settle one: the shape has bent to suit the wrong one.
        if self._flow is not None and (not self.decided or len(metrics.cloud.matches) >= _FEW_CORNERS):
            return metrics
        if self.decided and lengths(metrics.fit.tracked - self._contested.tracked).max() < _MOVED:
            return metrics
        # So does a spout that is still in view. A rival would lay it on a finger, or on a handle that no mask took in.
        if self._flow is not None and shows_its_heading(metrics):
            return metrics
        if not (self.decided and metrics.overflow < _STRAY and heading_is_held(metrics)):
            verdict = contested(metrics)
            # A box that is turned end for end fits as well, but it has not turned since the last frame.
            self.decided = verdict.decided
            metrics = verdict.metrics if verdict.decided and differs(verdict.metrics, metrics) else metrics
        self._contested = metrics.fit
        return metrics

    def expected(self, frame: Frame, lost: bool) -> tuple[Fit, float, np.ndarray]:
        """Where it should be in a frame, the metres by which that may be off, and the `SceneCloud.matches`."""
        elapsed = 0.0 if lost else min(max(frame.time - self.time, 0.0), MAX_PREDICTION)
        start = self.fit if lost else self._predicted(elapsed)
        surprise, matches = min(_MAX_ACCELERATION * elapsed**2 / 2, _MAX_SURPRISE), np.zeros((0, 6))
        if self._flow is not None and self._flow.camera == frame.camera:
            if len(corners := self._flow.matches(frame)) >= _FEW_CORNERS:
                shift = np.median(offsets_to_rays(start, corners)[1], 0)
                start = start.at(pose_from(None, shift) @ start.pose) if lengths(shift) > start.tolerance else start
            matches = self._flow.matches(frame, start.centre)
        return start, surprise, matches

    def edges_in(self, frame: Frame) -> tuple[float, float]:
        """The shares of its strongest edges that are where they were, and that are gone from a place in plain view."""
        if self._flow is None or self._flow.camera != frame.camera:
            return 0.0, 0.0
        same, hidden = self._flow.reference.unchanged(frame)
        return same, 1 - same - hidden

    def _fitted_near(
        self, start: Fit, scene: Scene, surprise: float, matches: np.ndarray, carried: Carried | None
    ) -> tuple[FitMetrics, Window]:
        """Sample the scene round a `start` that may be `surprise` metres off, and fit. Also returns the window.

        `matches` are optical flow's, and `carried` is the hand that holds the object, if one does.
        """
        outline = transform(start.pose, start.model.points[:_CORNERS])
        cloud, window = scene.cloud_around(outline, _MARGIN + surprise, self.density)
        cloud = replace(cloud, matches=matches, grasp=carried.grasp if carried else None)
        return self._slid(self._look(start, cloud, surprise)), window

    def follow(self, scene: Scene, lost: bool, carried: Carried | None = None) -> bool:
        """Whether it is in view.

        Args:
            scene: The next frame.
            lost: Whether it was unseen in the last one. It must then be beyond doubt, near where it was.
            carried: Where it is if it has moved with a hand. That is tried if it is not where its own motion leads.
        """
        self.in_doubt = self.crowded = False
        same, gone = self.edges_in(scene.frame)
        if same > _IN_VIEW and same > _UNCHANGED * (same + gone):
            self._motion, self.time = Motion(), scene.frame.time
            return True
        start, surprise, matches = self.expected(scene.frame, lost)
        best, window = self._fitted_near(start, scene, surprise, matches, carried)
        if carried is not None and carried.slip(best.fit) > HAND_ERROR:
            other = self._fitted_near(carried.applied_to(start), scene, 0.0, matches, carried)
            best, window = other if other[0].score > best.score else (best, window)
        if (confidence := confidence_in_followed(best)) < (SURE if lost else MIN_CONFIDENCE):
            return False
        jump = best.fit.apart(self._predicted(scene.frame.time - self.time))
        if self._flow is not None:
            self.crowded = best.overflow > _CROWDED
            self.in_doubt = confidence < SURE or self.crowded or jump > _JUMP * best.tolerance
        if self.in_doubt and carried is not None and not carried.allows(best.fit, start):
            return False  # it has slipped onto something else, such as a sleeve
        self.unconfirmed |= self.in_doubt and jump > _LEAP * best.fit.model.girth
        self._accept(best, window, scene, confidence, review=True)
        return True

    def resume(self, metrics: FitMetrics, window: Window, scene: Scene, confidence: float) -> None:
        """Go on from a fit to a mask in a `window` of the `scene`, which has that `confidence`."""
        self.unconfirmed = False
        self._accept(metrics, window, scene, confidence, review=False)

    def _accept(self, best: FitMetrics, window: Window, scene: Scene, confidence: float, review: bool) -> None:
        """Take a fit in a `window` of the `scene` as the object's pose, and update its velocity, colours and corners.

        With `review`, its shape and heading are checked too, if that is due.
        """
        time, unmoved = scene.frame.time, best.fit is self.fit
        self._motion = Motion()
        if time > self.time and best.fit.apart(self.fit) > best.fit.tolerance / 4:
            self._motion = Motion.between(self.fit.pose, best.fit.pose, self.fit.model.centre, time - self.time)
        self._frames += 1
        if review and (self._frames <= _SETTLING or not 0 <= time - self._reviewed < _REVIEW_PERIOD):
            best, self._reviewed = self._review(best, scene), time
        self.metrics, self.window, self.time = best, window, time
        self.fit = best.fit if best.fit is self.fit and time != self._reviewed else best.painted()
        self.confidence = min(confidence, self._ceiling)
        # While it rests the old frame is kept, so that a slow turn adds up until it shows.
        if self._flow is not None and not (unmoved and 0 <= time - self._flow.time < _REVIEW_PERIOD):
            self._flow = FlowStart.of(best, window, scene.frame) or self._flow
