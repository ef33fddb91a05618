"""Finding a demonstrated kind: DINOv2 says which masks are of the kind, and ICP from many headings places it."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from kvil_ros.geometry.fit import diameter, lengths
from kvil_ros.geometry.rigid import pose_from, rotation_between, rotation_from, rotation_vector_of, unit
from kvil_ros.perception.detection import NEAR_ENOUGH, SURE
from kvil_ros.perception.models.appearance import Appearance
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape_model import SIZE_SPREAD, ShapeModel
from kvil_ros.perception.registration.ambiguity import differs, shows_its_heading
from kvil_ros.perception.registration.calibration import confidence_in_region
from kvil_ros.perception.registration.colour_poses import Clutter, likely_poses
from kvil_ros.perception.registration.feature_matching import FeatureMatcher
from kvil_ros.perception.registration.find import Find
from kvil_ros.perception.registration.icp import SAMPLES, Fit, refined
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.scene_cloud import SceneCloud, window_of
from kvil_ros.perception.segmentation.clusters import largest_labels
from kvil_ros.perception.segmentation.prompts import MIN_PIXELS, from_a_closer_look, with_thin_parts
from kvil_ros.perception.segmentation.proposals import SIZE_RATIO, similarity
from kvil_ros.perception.segmentation.region import Region

_HEADINGS = 12
_FINE_FITS = 4  # of the best headings,
_APART = 0.08  # which must differ by this share of the size
# Shares of the girth within which samples pull, step by step. Every sample of a mask is the object's, so even a far one
# may pull: that is what turns a handle into place.
_ROUGH, _FINE = np.geomspace(0.15, 0.06, 8), np.geomspace(0.08, 0.02, 9)
_STIFF = 1e4  # the inverse variance of a mode that is held
_LAST_REACH = 0.8  # depth tolerances
_ITSELF = 0.1  # of `FitMetrics.misfit`, by which a known instance may fit worse than the category and be itself
_DECISIVE = 0.06  # and by which a heading must lead for the view to have told it from another
_SAME_WAY_ROUND = np.pi / 4  # radians; fits that are nearer to each other are no twins, and the better one counts
_PART = 0.12  # by which a part of a thing may be more similar than the whole, and the whole still be taken
_SAME_LOOK = 0.9  # the similarity from which it is the thing itself, and part of something else
_FINGER = np.ones((21, 21), np.uint8)  # pixels by which the pieces of one mask may be apart
_REGIONS = 3  # that are fitted, the most similar first
_HOPELESS = 0.1  # the confidence below which a better mask would not help
_UNLIKE = 0.4  # the similarity below which a region is not worth a fit
_SETTLED = 0.9  # the coverage from which no other orientations are tried


def _wholes(regions: Sequence[Region], similarities: Sequence[float]) -> list[Region]:
    """The most similar first, without those that are part of another: the inside of a mug looks much like a bowl."""
    ranked = sorted(zip(regions, similarities), key=lambda pair: -pair[1])
    return [
        region
        for region, own in ranked
        if own > _SAME_LOOK
        or not any(
            whole.area > region.area
            and region.share_in(whole.mask) > _SETTLED
            and theirs > own - _PART
            and whole.quality > region.quality - _PART
            for whole, theirs in ranked
        )
    ]


def _fitted(fit: Fit, cloud: SceneCloud, reaches: np.ndarray) -> FitMetrics:
    """Run ICP with those `reaches`, which are shares of the model's girth, and measure the result."""
    scales, rough = np.maximum(reaches * fit.model.girth, _LAST_REACH * fit.tolerance), reaches is _ROUGH
    return FitMetrics.of(refined(fit, cloud, scales, rough=rough), cloud, rough)


def _ranked(starts: Sequence[Fit], cloud: SceneCloud) -> list[FitMetrics]:
    """Fine fits from the best few starts that end up apart, the best first."""
    distinct: list[Fit] = []
    for one in sorted((_fitted(fit, cloud, _ROUGH) for fit in starts), key=lambda one: one.misfit):
        if len(distinct) < _FINE_FITS and all(one.fit.apart(fit) > _APART * fit.model.size for fit in distinct):
            distinct.append(one.tinted())
    return sorted((_fitted(fit, cloud, _FINE) for fit in distinct), key=lambda one: one.misfit)


def _angle(first: np.ndarray, second: np.ndarray) -> float:
    """Radians between two (3, 3) rotations."""
    return float(lengths(rotation_vector_of(first @ second.T)))


def _least_turned(ranked: Sequence[FitMetrics], rotation: np.ndarray) -> FitMetrics:
    """Of the best fit and its twins, such as a box end for end, the nearest to a (3, 3) rotation."""
    twins = [one for one in ranked if one.misfit < ranked[0].misfit + _ITSELF and not differs(ranked[0], one)]
    nearest = min(twins, key=lambda one: _angle(one.fit.pose[:3, :3], rotation))
    return next(one for one in twins if _angle(one.fit.pose[:3, :3], nearest.fit.pose[:3, :3]) < _SAME_WAY_ROUND)


class RegionSearch:
    """For one name. `instances` are the demonstrated or scanned objects, each with its rigid model.

    With `has_guessed_instances`, the category was scanned after some of them were demonstrated. It then knows the sides
    that they only guess, and fits even themselves better. But a skill was learned on their points, so they go first.
    """

    def __init__(
        self,
        category: ShapeModel,
        instances: Sequence[tuple[Instance, ShapeModel]],
        appearances: Sequence[Appearance],
        features: FeatureMatcher,
        has_guessed_instances: bool = False,
    ) -> None:
        self._itself = 2 * _ITSELF if has_guessed_instances else _ITSELF
        self._category, self._instances, self._appearances, self._features = category, instances, appearances, features

    def similarity(self, region: Region) -> float:
        """To the demonstrated looks; see `proposals.similarity`."""
        return similarity(region, self._appearances)

    def _rotations(self, region: Region) -> list[np.ndarray]:
        """(3, 3): the way up in which it was demonstrated, at all headings on the region's support."""
        shown = self._appearances[0]
        up = shown.up if region.support is None else region.support.normal
        level = rotation_between(shown.up, up) @ shown.rotation
        count = 1 if self._category.round and abs(level[:, 2] @ up) > _SETTLED else _HEADINGS
        return list(rotation_from(np.outer(np.arange(count) * 2 * np.pi / count, up)) @ level)

    @staticmethod
    def _start(model: ShapeModel, rotation: np.ndarray, region: Region) -> Fit:
        """A first guess: the model at a (3, 3) `rotation`, scaled to the region, with its near side there."""
        ray = unit(region.points.mean(0))
        points, facing = model.points @ rotation.T, (model.normals @ rotation.T @ -ray).clip(0) + 1e-6
        fit, scale = Fit.guess(model, np.eye(4)), 1.0
        if model.bends:
            scale = region.size / diameter(points - np.outer(points @ ray, ray))
            fit.coefficients[0] = (scale - 1) / SIZE_SPREAD
            fit = replace(fit, expected=fit.coefficients / 2)
        middle = scale * np.average(points, 0, facing)
        return fit.at(pose_from(rotation, region.points.mean(0) - middle))

    def _footing(self, region: Region) -> np.ndarray | None:
        """(2, 4), the table's plane in the camera's frame and in the model's.

        None unless the object stands, and stood when shown.
        """
        shown, table = self._appearances[0], region.support
        if table is None or shown.height is None or not region.stands:
            return None
        return np.array([[*table.normal, table.offset], [*(shown.up @ shown.rotation), shown.height]])

    def _starts(self, model: ShapeModel, region: Region, prior: Fit | None) -> list[Fit]:
        """First guesses in a region: upright at all headings, as it was demonstrated, and as the `prior` has it."""
        tried_before = [self._appearances[0].rotation, *([] if prior is None else [prior.pose[:3, :3]])]
        return [self._start(model, rotation, region) for rotation in self._rotations(region) + tried_before]

    def _as_known(self, region: Region, cloud: SceneCloud, prior: Fit | None) -> list[FitMetrics]:
        """Rigid fits of the known instances to a region, the best first: upright, or else at any orientation."""
        fits = _ranked([fit for _, model in self._instances for fit in self._starts(model, region, prior)], cloud)
        if fits[0].coverage < _SETTLED:
            samples, rng = Clutter(cloud.points, cloud.color_features), np.random.default_rng(0)
            poses = [(model, likely_poses(one, cloud.picture, samples, rng)) for one, model in self._instances]
            starts = [Fit.guess(model, pose) for model, own in poses for pose in own]
            fits += _ranked(starts, replace(cloud, footing=None))
        return sorted(fits, key=lambda one: one.misfit)

    def _only_bulged(self, bent: FitMetrics) -> FitMetrics:
        """The fit with only its guessed sides deformed, if that is about as good: the same thing from behind."""
        if not self._category.bulges:
            return bent
        stiff = Fit.guess(self._category, bent.fit.pose)
        stiff.information[np.diag_indices(self._category.bends - self._category.bulges)] = _STIFF
        bulged = _fitted(_fitted(stiff, bent.cloud, _FINE).fit, bent.cloud, _FINE)
        if bulged.misfit > bent.misfit + 2 * _ITSELF:
            return bent
        return replace(bulged, fit=replace(bulged.fit, information=bent.fit.information))

    def fit(self, region: Region, likeness: float, prior: Fit | None = None, rigid: bool = False) -> Find:
        """The best placement in a region, however poor, with the least deformation that explains it.

        Args:
            region: A mask with some depth.
            likeness: Its `similarity`, or 1 if it is known to be of the kind.
            prior: A fit whose orientation is tried too.
            rigid: Whether only the known instances are tried.
        """
        window = window_of(region.frame.camera, region.points.mean(0)[None], max(region.size, self._category.size))
        density = SAMPLES / self._category.area * min(self._category.size / region.size, 1) ** 2
        cloud = replace(SceneCloud.of_region(region, window, density), footing=self._footing(region))
        known = self._as_known(region, cloud, prior)
        usual = self._appearances[0].rotation if prior is None else prior.pose[:3, :3]
        known += _ranked([self._start(known[0].fit.model, usual, region)], known[0].cloud)
        known.sort(key=lambda one: one.misfit)
        bent = []
        if not rigid:
            bent = _ranked(self._starts(self._category, region, prior), cloud)
            bent += _ranked([Fit.guess(self._category, _least_turned(known, usual).fit.pose)], known[0].cloud)
            bent.sort(key=lambda one: one.misfit)

        itself = rigid or known[0].misfit < bent[0].misfit + self._itself
        first, *rivals = known if itself else bent
        rivals = [rival for rival in rivals if differs(first, rival)]
        decided = all(rival.misfit > first.misfit + _DECISIVE for rival in rivals) and shows_its_heading(first)
        best = _least_turned(known, usual) if itself else self._only_bulged(_least_turned(bent, usual))
        best = replace(best, cloud=replace(best.cloud, footing=None))  # it may be lifted from now on
        return Find(best, window, confidence_in_region(best, likeness), likeness, decided, region)

    def _users_mask(self, scene: Scene) -> np.ndarray:
        mask = self._features.segmenter.masks(scene.frame.color).get(self._features.name)
        return np.zeros(scene.frame.depth.shape, bool) if mask is None else mask > 0

    def users_regions(self, scene: Scene) -> list[Region]:
        """The largest pieces of the mask that a user's segmenter gives, if they are of about the object's size."""
        if not self._features.binding:
            return []
        mask, size = self._users_mask(scene), self._category.size
        labels = cv2.connectedComponents(cv2.dilate(mask.view(np.uint8), _FINGER))[1] * mask
        masks = [labels == label for label in largest_labels(labels, _REGIONS, MIN_PIXELS)]
        regions = [Region(scene.frame, scene.planes, one) for one in masks]
        return [region for region in regions if size / SIZE_RATIO < region.size < size * SIZE_RATIO]

    def _proposed(self, scene: Scene, at: np.ndarray | None) -> list[Region]:
        """The masks that SAM proposes for this kind, with the most similar by DINOv2's descriptors first.

        A mask of the user's own segmenter only limits where they may lie.

        Args:
            at: (3,) metres in the camera's frame, at which the object is known to be, or None.
        """
        allowed = self._users_mask(scene) if self._features.binding else np.ones(scene.frame.depth.shape, bool)
        if not allowed.any():
            return []
        regions = scene.proposals.regions(self._appearances, None if at is None else scene.frame.camera.project(at))
        regions = [one for one in regions if one.share_in(allowed) > 0.5 and self.similarity(one) > _UNLIKE]
        return _wholes(regions, [self.similarity(region) for region in regions])

    def candidates(
        self, scene: Scene, prior: Fit | None = None, at: np.ndarray | None = None, most: int = _REGIONS
    ) -> list[Find]:
        """Fits to the regions that look most like the kind, however poor.

        Args:
            prior: An earlier fit, whose orientation is tried too.
            at: (3,) metres in the camera's frame. Only a region there counts.
            most: How many regions are fitted.
        """
        given = self.users_regions(scene)
        tried: list[Region] = []
        finds: list[Find] = []
        for region in given or self._proposed(scene, at):
            elsewhere = at is not None and lengths(region.points - at).min() > NEAR_ENOUGH
            taken = any(region.share_in(one.mask) > 0.5 or one.share_in(region.mask) > 0.5 for one in tried)
            if elsewhere or taken or len(tried) == most:
                continue
            tried.append(region)
            find = self.fit(region, 1.0 if given else self.similarity(region), prior)
            if not given and find.confidence > _HOPELESS and not (find.decided and find.confidence >= SURE):
                region = from_a_closer_look(region)
                find = self.fit(region, self.similarity(region), prior)
                if not find.decided and (whole := with_thin_parts(region)) is not region:
                    again = self.fit(whole, self.similarity(whole), prior)
                    find = again if again.decided and again.confidence >= min(find.confidence, SURE) else find
            finds.append(find)
        return finds
