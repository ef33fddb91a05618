"""Global registration: finding a kind's objects with no pose to start from.

Many starting poses get a few steps of coarse ICP, the best places get a fine fit, and one confidence judges them all.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.detection import MIN_CONFIDENCE, MIN_CONFIDENCE_TO_FIND
from kvil_ros.perception.models.appearance import Appearance
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape import Shape
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.registration.ambiguity import contested
from kvil_ros.perception.registration.coarse_to_fine import best_of, roughly
from kvil_ros.perception.registration.colour_poses import likely_poses
from kvil_ros.perception.registration.confidence import (
    confidence_in_find,
    plausibility,
    promise,
    recognition,
)
from kvil_ros.perception.registration.feature_matching import AppearanceScore, FeatureMatcher
from kvil_ros.perception.registration.find import Find
from kvil_ros.perception.registration.icp import SAMPLES, Fit
from kvil_ros.perception.registration.initial_poses import lengthwise_poses, upright_poses
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.region_search import RegionSearch
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.scene_cloud import SceneCloud

_PLACES, _SPARE_PLACES = 3, 2  # that are looked into finely; more only while nothing is found
_FITS_A_PLACE = 3  # of its best rough ones, by which a place is ranked
_REACH = 0.85  # of the model's size: the radius of a cloud
_SAME_PLACE = 0.4  # of the model's size
_WORTH_A_LOOK = 0.08  # of the model's area, which a rough fit must explain; a third of it can be in view
_AS_GOOD = 0.93  # of the category's score by shape, with which a scanned object is taken to be itself
_MARKED = 0.4  # of them, which must be in the mask of a binding segmenter
_STRAYED = 0.2  # of the model's size: a fit so far from the middle of its cloud may reach out of it


class Search:
    """For the objects of one name.

    Args:
        shape: Their category's.
        instances: The objects that were scanned or demonstrated, in the shape's frame.
        features: The trained network or the user's models. Without a matcher, only `instances` are found in clutter.
        appearances: From demonstrations. With any, objects are first sought in masks; see `RegionSearch`.
        has_guessed_instances: As there.
    """

    def __init__(
        self,
        shape: Shape,
        instances: Sequence[Instance],
        features: FeatureMatcher,
        appearances: Sequence[Appearance],
        has_guessed_instances: bool = False,
    ) -> None:
        self._features, self.category = features, ShapeModel.of_category(shape)
        self._instances = [(one, ShapeModel.of_instance(one, shape.round)) for one in instances]
        self.density = SAMPLES / self.category.area
        self.in_regions = (
            RegionSearch(self.category, self._instances, appearances, features, has_guessed_instances)
            if appearances
            else None
        )
        self._rng = np.random.default_rng(0)

    def _proposals(self, scene: Scene, turns: int) -> Iterator[Fit]:
        """First guesses from three sources that fail in different ways: depth, descriptors and colours."""
        if self._features.matcher is not None:
            poses = upright_poses(self.category, scene.clusters, scene.planes)
            poses += lengthwise_poses(self.category, scene.clusters)
            for close_up in scene.close_ups(turns):
                poses += self._features.poses(scene.picture, close_up)
            yield from (Fit.guess(self.category, pose) for pose in poses)
        for instance, model in self._instances:
            poses = likely_poses(instance, scene.picture, scene.clutter, self._rng)
            yield from (Fit.guess(model, pose) for pose in poses)

    def _places(self, scene: Scene, fits: Sequence[Fit]) -> list[list[FitMetrics]]:
        """Fit each first guess roughly, and group the fits by where they came to lie.

        The most promising place is first.
        """
        size, clouds, rough = self.category.size, list[tuple[np.ndarray, SceneCloud]](), []
        for fit in fits:
            near = next((seen for centre, seen in clouds if lengths(centre - fit.centre) < _STRAYED * size), None)
            if near is None:
                near = SceneCloud.within(scene.picture, scene.planes, fit.centre, _REACH * size, self.density)
                clouds.append((fit.centre, near))
            rough.append(roughly(fit, near))
        places: list[list[FitMetrics]] = []
        for one in sorted(rough, key=lambda one: -one.score):
            same = (place for place in places if lengths(place[0].fit.centre - one.fit.centre) < _SAME_PLACE * size)
            if (place := next(same, None)) is not None:
                place.append(one)
            elif one.score > _WORTH_A_LOOK * self.category.area:
                places.append([one])
        promises = [max(map(promise, place[:_FITS_A_PLACE])) for place in places]
        return [places[index] for index in np.argsort(promises)[::-1] if promises[index] > 0]

    def _look_into(self, scene: Scene, place: list[FitMetrics], turns: int) -> Find:
        """Fit finely at one place, settle which way round the object is, and give that a confidence.

        The category's deformable shape and each known instance are fitted by ICP. An instance wins if it fits nearly as
        well.

        Args:
            place: The rough fits that came to lie there, the best first.
            turns: As for `run`.
        """
        centre, reach = place[0].fit.centre, _REACH * self.category.size
        cloud, window = scene.cloud_around(centre[None], reach, self.density)

        def starts(model: ShapeModel, others: Sequence[np.ndarray]) -> list[Fit]:
            own = [one.fit for one in place if one.fit.model is model][:2]
            return own + [Fit.guess(model, pose) for pose in others]

        best = best_of(starts(self.category, [place[0].fit.pose]), cloud)
        if lengths(best.fit.centre - centre) > _STRAYED * self.category.size:
            cloud, window = scene.cloud_around(best.fit.centre[None], reach, self.density)
            best = best_of([best.fit], cloud)
        if self._instances:
            scanned = best_of([fit for _, f in self._instances for fit in starts(f, [best.fit.pose])], cloud)
            itself = (
                scanned.shape_score > _AS_GOOD * best.shape_score and plausibility(scanned) >= MIN_CONFIDENCE_TO_FIND
            )
            if itself or self._features.matcher is None:
                best = scanned
        if not plausibility(best):
            return Find(best, window, 0.0, 0.0, False)
        verdict = contested(best)
        best, features = verdict.metrics, self._features
        needs_looks = best.fit.model.bends or features.binding
        appearance = features.appearance(scene.frame, best, turns) if needs_looks else AppearanceScore()
        confidence = 0.0 if features.binding and appearance.marked < _MARKED else confidence_in_find(best, appearance)
        return Find(best, window, confidence, recognition(best, appearance), verdict.decided)

    def _in_clutter(self, scene: Scene, turns: int, prior: Fit | None, at: np.ndarray | None, most: int) -> list[Find]:
        """The search without masks, by depth and the trained network. The arguments are those of `run`."""
        fits = [*filter(None, [prior]), *self._proposals(scene, turns)]
        fits = [fit for fit in fits if at is None or lengths(fit.centre - at) < self.category.size]
        finds: list[Find] = []
        for rank, place in enumerate(self._places(scene, fits)[: most + _SPARE_PLACES]):
            if finds and rank >= most:
                break
            find = self._look_into(scene, place, turns)
            if find.confidence >= MIN_CONFIDENCE_TO_FIND and (at is None or find.touches(at)):
                finds.append(find)
        return finds

    def run(
        self, scene: Scene, turns: int, prior: Fit | None = None, at: np.ndarray | None = None, most: int = _PLACES
    ) -> list[Find]:
        """The objects that are to be believed, the likeliest first.

        Args:
            turns: Quarter turns after which the trained network sees the image. It may know an object better so.
            prior: An earlier fit, which is tried too.
            at: (3,) metres in the camera's frame. Only an object there counts.
            most: How many places are fitted finely.
        """
        finds = [] if self.in_regions is None else self.in_regions.candidates(scene, prior, at, most)
        finds = [find for find in finds if find.confidence >= MIN_CONFIDENCE]
        if not finds and (self.in_regions is None or self._features.matcher is not None):
            finds = self._in_clutter(scene, turns, prior, at, most)
        # Of two fits to one thing, the better explains more of it.
        distinct: list[Find] = []
        for find in sorted(finds, key=lambda find: -find.confidence * find.metrics.shape_score):
            if not any(find.is_part_of(better.metrics) for better in distinct):
                distinct.append(find)
        return sorted(distinct, key=lambda find: -find.merit)
