"""Finding a category's objects with no pose to start from: many rough fits, a few fine ones, and one judge for all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.detection import MIN_CONFIDENCE_TO_FIND, NEAR_ENOUGH
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.picture import Window
from kvil_ros.perception.registration.ambiguity import contested, rough_rivals, slides
from kvil_ros.perception.registration.confidence import (
    confidence_in_find,
    exactness,
    plausibility,
    promise,
    recognition,
)
from kvil_ros.perception.registration.feature_matching import AppearanceScore, FeatureMatcher
from kvil_ros.perception.registration.icp import SAMPLES, Fit, refined
from kvil_ros.perception.registration.initial_poses import lengthwise_poses, upright_poses
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.scene_cloud import SceneCloud
from kvil_ros.perception.tracking.recognition import likely_poses

_PLACES, _MOST_PLACES = 3, 5  # that are looked into finely; more only while nothing is found
_FITS_A_PLACE = 3  # of its best rough ones, by which a place is ranked
_REACH = 0.85  # of the model's size: the radius of a cloud
_SAME_PLACE = 0.4  # of the model's size
_ROUGH_STEPS, _FINE_STEPS = 7, 12
_WORTH_A_LOOK = 0.08  # of the model's area, which a rough fit must explain; a third of it can be in view
_SHARED = 0.4  # of the samples that a fit explains
_MARKED = 0.4  # of them, which must be in the mask of a binding segmenter
_STRAYED = 0.2  # of the model's size: a fit so far from the middle of its cloud may reach out of it
_SLIDES = np.array([-0.2, -0.13, -0.06, 0.06, 0.13, 0.2])  # of the model's size
_INEXACT = 0.3  # the merit of the loosest fit that is believed, where an exact one has 1 more
_AS_GOOD = 0.93  # of the category's score by shape, with which a scanned object is taken to be itself
_ROUGH_REACH = 0.12  # of the girth, within which samples pull at first in a rough fit,
_FINE_REACH = 0.07  # and in a fine one
_LAST_REACH = 0.7  # depth tolerances, at its end


@dataclass(frozen=True)
class Find:
    """An object that a search came up with.

    Attributes:
        window: Of the frame, which is the metrics's picture.
        recognition: From 0 to 1, how surely it is known by its looks, and not only by its shape.
        decided: Whether the view tells which way round it is.
    """

    metrics: FitMetrics
    window: Window
    confidence: float
    recognition: float
    decided: bool

    @property
    def merit(self) -> float:
        """Ranks the finds in one frame. Their size must not count: an arm's joint is a larger cup than the cup."""
        return self.confidence * (1 + 2 * self.recognition) * (_INEXACT + exactness(self.metrics))

    def touches(self, point: np.ndarray) -> bool:
        """Whether a user who gives this (3,) point in the camera's frame means it."""
        return bool(lengths(self.metrics.body[0] - point).min() < NEAR_ENOUGH)

    def is_part_of(self, other: FitMetrics) -> bool:
        """Whether the other fit explains much of the same. A rack's peg makes a fine stick."""
        gaps = KDTree(other.body[0]).query(self.metrics.explained[0])[0]
        return bool(np.mean(gaps < 2 * other.tolerance) > _SHARED)


class Search:
    """For the objects of one category."""

    def __init__(self, features: FeatureMatcher, scans: Sequence[Instance]) -> None:
        self._features, self.category = features, ShapeModel.of_category(features.shape)
        self._scans = [(scan, ShapeModel.of_scan(scan, features.shape.round)) for scan in scans]
        self.density = SAMPLES / self.category.area
        self._rng = np.random.default_rng(0)

    def _proposals(self, scene: Scene, turns: int) -> Iterator[Fit]:
        """From three sources that fail in different ways: depth, descriptors, and the scanned objects' own colours."""
        poses = upright_poses(self.category, scene.clusters, scene.planes) + lengthwise_poses(
            self.category, scene.clusters
        )
        poses += [pose for close_up in scene.close_ups(turns) for pose in self._features.poses(scene.picture, close_up)]
        yield from (Fit.guess(self.category, pose) for pose in poses)
        for scan, model in self._scans:
            yield from (Fit.guess(model, pose) for pose in likely_poses(scan, scene.picture, scene.clutter, self._rng))

    def _roughly(self, fit: Fit, cloud: SceneCloud) -> FitMetrics:
        scales = np.geomspace(_ROUGH_REACH * fit.model.girth, fit.tolerance, _ROUGH_STEPS)
        return FitMetrics.of(refined(fit, cloud, scales, rough=True), cloud, rough=True)

    def _places(self, scene: Scene, fits: Sequence[Fit]) -> list[list[FitMetrics]]:
        """The rough fits by where they came to lie, the best first."""
        size, clouds, rough = self.category.size, list[tuple[np.ndarray, SceneCloud]](), []
        for fit in fits:
            near = next((seen for centre, seen in clouds if lengths(centre - fit.centre) < _STRAYED * size), None)
            if near is None:
                near = SceneCloud.within(scene.picture, scene.planes, fit.centre, _REACH * size, self.density)
                clouds.append((fit.centre, near))
            rough.append(self._roughly(fit, near))
        places: list[list[FitMetrics]] = []
        for one in sorted(rough, key=lambda one: -one.score):
            same = (place for place in places if lengths(place[0].fit.centre - one.fit.centre) < _SAME_PLACE * size)
            if (place := next(same, None)) is not None:
                place.append(one)
            elif one.score > _WORTH_A_LOOK * self.category.area:
                places.append([one])
        promises = [max(map(promise, place[:_FITS_A_PLACE])) for place in places]
        return [places[index] for index in np.argsort(promises)[::-1] if promises[index] > 0]

    def _finely(self, fit: Fit, cloud: SceneCloud) -> FitMetrics:
        scales = np.geomspace(_FINE_REACH * fit.model.girth, _LAST_REACH * fit.tolerance, _FINE_STEPS)
        return FitMetrics.of(refined(fit, cloud, scales[-_FINE_STEPS // (1 if fit.model.bends else 2) :]), cloud)

    def _slid(self, rough: FitMetrics) -> FitMetrics:
        """At its best place along its length. Each try starts unbent, as it may have bent to suit a wrong place."""
        unbent = Fit.guess(rough.fit.model, rough.fit.pose)
        tries = (self._roughly(fit, rough.cloud) for fit in slides(unbent, unbent.model.size * _SLIDES))
        return max([rough, *tries], key=lambda one: one.score)

    def _best_of(self, starts: Sequence[Fit], cloud: SceneCloud) -> FitMetrics:
        """The best fine fit from the best of some starts, whichever way round."""
        rough = max((self._roughly(fit, cloud) for fit in starts), key=lambda one: one.score)
        rough = FitMetrics.of(rough.tinted(), cloud, rough=True)
        fine = [self._finely(self._slid(one).fit, cloud) for one in (rough, rough_rivals(rough)[0])]
        return max(fine, key=lambda one: one.score)

    def _look_into(self, scene: Scene, place: list[FitMetrics], turns: int) -> Find:
        centre, reach = place[0].fit.centre, _REACH * self.category.size
        cloud, window = scene.sight(centre[None], reach, self.density)

        def starts(model: ShapeModel, others: Sequence[np.ndarray]) -> list[Fit]:
            own = [one.fit for one in place if one.fit.model is model][:2]
            return own + [Fit.guess(model, pose) for pose in others]

        best = self._best_of(starts(self.category, [place[0].fit.pose]), cloud)
        if lengths(best.fit.centre - centre) > _STRAYED * self.category.size:
            cloud, window = scene.sight(best.fit.centre[None], reach, self.density)
            best = self._best_of([best.fit], cloud)
        if self._scans:
            scanned = self._best_of([fit for _, f in self._scans for fit in starts(f, [best.fit.pose])], cloud)
            if scanned.shape_score > _AS_GOOD * best.shape_score and plausibility(scanned) >= MIN_CONFIDENCE_TO_FIND:
                best = scanned
        if not plausibility(best):
            return Find(best, window, 0.0, 0.0, False)
        verdict = contested(best)
        best, features = verdict.metrics, self._features
        appearance = (
            features.appearance(scene.frame, best, turns)
            if best.fit.model.bends or features.binding
            else AppearanceScore()
        )
        confidence = 0.0 if features.binding and appearance.marked < _MARKED else confidence_in_find(best, appearance)
        return Find(best, window, confidence, recognition(best, appearance), verdict.decided)

    def run(self, scene: Scene, turns: int, hunch: Fit | None = None, at: np.ndarray | None = None) -> list[Find]:
        """The objects that are to be believed, the likeliest first.

        The vision models see them after quarter `turns`. `hunch` is tried too. With `at`, a (3,) point in the camera's
        frame, only an object there counts.
        """
        fits = [*filter(None, [hunch]), *self._proposals(scene, turns)]
        fits = [fit for fit in fits if at is None or lengths(fit.centre - at) < self.category.size]
        finds: list[Find] = []
        for rank, place in enumerate(self._places(scene, fits)[:_MOST_PLACES]):
            if finds and rank >= _PLACES:
                break
            find = self._look_into(scene, place, turns)
            if find.confidence >= MIN_CONFIDENCE_TO_FIND and (at is None or find.touches(at)):
                finds.append(find)
        # Of two fits to one thing, the better explains more of it.
        distinct: list[Find] = []
        for find in sorted(finds, key=lambda find: -find.confidence * find.metrics.shape_score):
            if not any(find.is_part_of(better.metrics) for better in distinct):
                distinct.append(find)
        return sorted(distinct, key=lambda find: -find.merit)
