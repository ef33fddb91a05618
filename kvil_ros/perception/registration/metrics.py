"""How well a fit explains a picture. A score ranks poses and models, and a few signs say whether to believe it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import unit
from kvil_ros.perception.models.concavity import concavity_of
from kvil_ros.perception.models.shape_model import ROUGH_POINTS
from kvil_ros.perception.picture import SAME_COLOR, pixels_of
from kvil_ros.perception.registration import residuals
from kvil_ros.perception.registration.icp import Fit, offsets_to_rays, rays_of, samples_of, slack_of
from kvil_ros.perception.registration.scene_cloud import SceneCloud

_OUTLINE_POINTS = 1500
_EXPOSED_COST = 1.5  # of an area that is seen through, where an explained one counts 1
_ODDNESS_COST = 0.004  # of the score, for each squared standard deviation by which the model is bent
_FLOW_COST, _ENOUGH_MATCHES = 0.2, 10  # of the score, if all corners disagree; and corners
_FAR_OFF = 3.0  # tolerances, beyond which a sample counts no more against a fit
_SURROUNDINGS = 0.04  # metres from the surface within which unexplained samples count
_UNSOUND = 5.0  # for each share of the model that is seen through
_MISCOLORED = 0.1  # what a sample of another colour counts for: it is more often a finger than a highlight
_OWN_COLOR = (0.1, 0.3)  # shares of the palette; a rarer colour is that of a finger on it
_PALETTE = 80  # samples that stand for the object's colours
_MAX_TINT = 2.5  # by which a room's light may shift all colour features
_FACING = 0.3  # the least cosine towards the camera at which a point's pixel surely shows it
_ROUGH_TOLERANCE = 0.02  # of the girth
_CLEARLY = 1.5  # tolerances, by which a sample or a pixel is surely off the surface
_SAME_PAINT = 0.6  # of `SAME_COLOR`
_LEAST_DUE = 10  # points; of fewer, no large share can be shown
_LEAST_SIDE = 0.1  # of the longest, added to each, so that a thin side does not decide


def _mean(values: np.ndarray) -> float:
    return float(values.sum() / max(len(values), 1))


@dataclass(frozen=True, eq=False)
class FitMetrics:
    """A fit in one cloud.

    Attributes:
        body: See `Fit.body`.
        indices, misses: (N,) per sample: the point that is most like it, and the metres to the surface there.
        exposures: Per point of a prefix, the metres by which it is in the open.
    """

    fit: Fit
    cloud: SceneCloud
    rough: bool
    body: residuals.Body
    indices: np.ndarray
    misses: np.ndarray
    exposures: np.ndarray
    tolerance: float

    @staticmethod
    def of(fit: Fit, cloud: SceneCloud, rough: bool = False) -> "FitMetrics":
        """Compare the two. A `rough` comparison uses few points, and is more tolerant."""
        body, tolerance = fit.body(rough), fit.tolerance + rough * _ROUGH_TOLERANCE * fit.model.girth
        places, _, cosines, color_features = body
        samples, sample_color_features, _ = samples_of(cloud, rough)
        indices = residuals.nearest(places, cosines, color_features, samples, sample_color_features, tolerance)
        misses = residuals.misses(body, indices, samples, slack_of(fit.model, len(places)))
        pixels, planes = pixels_of(cloud.picture), cloud.plane_equations
        exposures = residuals.exposures(
            places[:_OUTLINE_POINTS], color_features, pixels, planes, _CLEARLY * tolerance, tolerance
        )
        return FitMetrics(fit, cloud, rough, body, indices, misses, exposures, tolerance)

    @cached_property
    def _on_surface(self) -> np.ndarray:
        return self.misses < self.tolerance

    @property
    def explained(self) -> tuple[np.ndarray, np.ndarray]:
        """The (E, 3) samples on its surface, and the points of the unbent model that they show."""
        return self.cloud.points[: len(self.indices)][self._on_surface], self.fit.model.points[
            self.indices[self._on_surface]
        ]

    @cached_property
    def _color_errors(self) -> np.ndarray:
        """(N, 3), from each sample's point to the sample; NaN where the point has no colour feature."""
        return self.cloud.color_features[: len(self.indices)] - self.body[3][self.indices]

    @cached_property
    def _alike(self) -> np.ndarray:
        """(N,) from 0 to 1, by colour feature. A point without one is like everything."""
        return 1 / (1 + np.square(np.square(np.fmax(lengths(self._color_errors) / SAME_COLOR, 0))))

    @cached_property
    def _agreements(self) -> np.ndarray:
        """(N,) from 0 to 1, a Gaussian of how far each sample is from the surface."""
        return np.exp(-((self.misses / self.tolerance) ** 2))

    @cached_property
    def exposed(self) -> float:
        """The share of the model that the camera sees through."""
        return float(np.mean((self.exposures / self.tolerance) ** 2))

    @property
    def overhang(self) -> float:
        """The part of that which is beside the cloud's mask. Inside it, the samples have had their say."""
        assert self.cloud.silhouette is not None
        rows, columns, _ = self.cloud.picture.camera.pixels_of(self.body[0][: len(self.exposures)])
        return float(np.mean((self.exposures / self.tolerance) ** 2 * ~self.cloud.silhouette[rows, columns]))

    @cached_property
    def _against_flow(self) -> float:
        """From 0 to 1: how far the pose is from where optical flow has found the corners. A few say little."""
        misses = lengths(offsets_to_rays(self.fit, self.cloud.matches)[1]) / self.tolerance
        return float(np.minimum(misses**2, 1).sum() / max(len(misses), _ENOUGH_MATCHES))

    @cached_property
    def _mask_misses(self) -> np.ndarray:
        """In tolerances: the samples' misses, and then those of the cloud's rays."""
        places, rays = self.body[0], rays_of(self.cloud, self.rough)
        beside = residuals.ray_misses(places, rays, slack_of(self.fit.model, len(places)))[1]
        return np.r_[self.misses, beside] / self.tolerance

    @property
    def coverage(self) -> float:
        """The share of all samples and rays that lie near its surface. It means something if they are a mask's."""
        return _mean(self._mask_misses < _CLEARLY)

    @property
    def loose_coverage(self) -> float:
        """The same within twice the distance. A time-of-flight camera bends a glossy thing anew as it turns."""
        return _mean(self._mask_misses < 2 * _CLEARLY)

    @property
    def outlined(self) -> float:
        """The mask's area as a share of the model's outline. Unlike `shown`, it holds for a thing seen edge-on."""
        assert self.cloud.silhouette is not None
        return float(self.cloud.silhouette.sum() / max(np.isfinite(self.front).sum(), 1))

    @cached_property
    def misfit(self) -> float:
        """Ranks fits to a mask, in squared tolerances. Unlike the score, it weighs a part that is left out heavily."""
        unexplained = _mean(np.minimum(self._mask_misses, _FAR_OFF) ** 2)
        change = self.fit.coefficients - self.fit.expected
        bent, miscoloured = _ODDNESS_COST * change @ change, _MISCOLORED * (1 - self.matched)
        return float(unexplained + _UNSOUND * self.exposed + bent + miscoloured)

    def _score(self, agreements: np.ndarray) -> float:
        """The area that the samples' (N,) `agreements` explain, less penalties for flow, bending and free space."""
        explained = agreements.sum() / samples_of(self.cloud, self.rough)[2]
        explained *= 1 - _FLOW_COST * self._against_flow
        change = self.fit.coefficients - self.fit.expected
        bent = min(change @ change, self.fit.coefficients @ self.fit.coefficients)
        return float(explained / (1 + _ODDNESS_COST * bent) - _EXPOSED_COST * self.exposed * self.fit.model.area)

    @cached_property
    def score(self) -> float:
        """Square metres that it explains in shape and colour, less those that are seen through."""
        return self._score(self._agreements * (_MISCOLORED + (1 - _MISCOLORED) * self._alike))

    @cached_property
    def shape_score(self) -> float:
        """The score by shape alone, which compares models with colours and without."""
        return self._score(self._agreements)

    @cached_property
    def matched(self) -> float:
        """The share of the samples on its surface that have its colour there."""
        return float(self._alike[self._on_surface].sum() / max(self._on_surface.sum(), 1))

    @cached_property
    def tight(self) -> float:
        """How closely the samples near it lie on it, from 0 to 1."""
        near = (self.misses < 2 * self.tolerance) * self._alike
        return float(near @ self._agreements / max(near.sum(), 1))

    @property
    def soundness(self) -> float:
        """Up to 1. Unlike the score, it gains nothing from explaining more: only what contradicts the fit counts."""
        return self.tight - _UNSOUND * self.exposed - _FLOW_COST * self._against_flow

    @property
    def _surrounding(self) -> np.ndarray:
        """(N,) per sample. A slender model's surroundings are slender too: the hand that holds it is beside them."""
        model, near = self.fit.model, self.misses < _SURROUNDINGS
        if not model.slender:
            return near
        offsets = self.cloud.points[: len(self.indices)] - self.body[0][self.indices]
        aside = lengths(np.cross(offsets, self.fit.pose[:3, :3] @ model.long_axis))
        return near & (aside < _SURROUNDINGS * model.girth / model.size)

    @cached_property
    def overflow(self) -> float:
        """The samples around it that have its colours, for each that it explains: the thing goes on where it ends."""
        color_features, around = self.cloud.color_features[: len(self.indices)], self._surrounding
        palette, strays = (
            color_features[self._on_surface][:_PALETTE],
            color_features[around & (self.misses > _CLEARLY * self.tolerance)],
        )
        shares = (lengths(strays[:, None] - palette) < _SAME_PAINT * SAME_COLOR).sum(1) / _PALETTE
        return float(np.interp(shares, _OWN_COLOR, (0, 1)).sum() / max(self._on_surface.sum(), 1))

    @cached_property
    def front(self) -> np.ndarray:
        """(H, W) metres: the model's own depth image."""
        return residuals.drawn(self.body[0], pixels_of(self.cloud.picture), self.fit.model.gap)

    @cached_property
    def _view(self) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Per point: whether only other things could hide it, whether depth confirms it, and its pixel."""
        places, _, cosines, _ = self.body
        picture = self.cloud.picture
        rows, columns, inside = picture.camera.pixels_of(places)
        depth, slope = picture.depth[rows, columns], self.fit.model.gap / cosines.clip(_FACING)
        due = (cosines > _FACING) & (~inside | (depth > 0) & (places[:, 2] < self.front[rows, columns] + 3 * slope))
        confirmed = due & inside & (np.abs(depth - places[:, 2]) * cosines < self.tolerance)
        return due, confirmed, (rows, columns)

    @cached_property
    def shown(self) -> float:
        """The share of its near side that depth confirms, rather than hides."""
        due, confirmed, _ = self._view
        return float(self.body[2] @ confirmed / max(self.body[2] @ due, _LEAST_DUE))

    @cached_property
    def measured(self) -> float:
        """The share of its near side that is in the image, and not in a large hole of its depth."""
        places, _, cosines, _ = self.body
        rows, columns, inside = self.cloud.picture.camera.pixels_of(places)
        areas = cosines * (cosines > _FACING)
        depth = self.cloud.picture.depth
        nearby = (
            depth[rows, columns]
            + depth[rows - 1, columns - 1]
            + depth[rows - 2, columns - 1]
            + depth[rows - 1, columns - 2]
        )
        return float(areas @ (inside & (nearby > 0)) / max(areas.sum(), 1))

    @cached_property
    def concavity(self) -> float:
        """The concavity of what it explains, as a share of its usual one. 1 if it has next to none to show."""
        model = self.fit.model
        return 1.0 if model.convex else concavity_of(self.explained[0], -unit(self.fit.centre)) / model.concavity

    @property
    def upright(self) -> float:
        """The cosine between its z axis and the normal of the nearest plane, or 0 if there is none."""
        centre = self.fit.centre
        nearest = min(self.cloud.planes, key=lambda plane: abs(plane.heights(centre)), default=None)
        return 0.0 if nearest is None else float(self.fit.pose[:3, 2] @ nearest.normal)

    @property
    def distortion(self) -> float:
        """By what factor its proportions differ from its category's."""
        model = self.fit.model
        bent, plain = model.surface(self.fit.coefficients, ROUGH_POINTS), model.points[:ROUGH_POINTS]
        bent, plain = (np.ptp(points, axis=0) + _LEAST_SIDE * np.ptp(points, axis=0).max() for points in (bent, plain))
        return float((bent / plain).max() / (bent / plain).min())

    @property
    def oddness(self) -> float:
        """The length of the coefficients, in standard deviations."""
        return float(np.linalg.norm(self.fit.coefficients))

    @property
    def mask(self) -> np.ndarray:
        """(H, W): the pixels of the cloud's picture that show it."""
        agrees, silhouette = np.abs(self.cloud.picture.depth - self.front) < 2 * self.tolerance, self.cloud.silhouette
        return agrees if silhouette is None else agrees | (silhouette & np.isfinite(self.front))

    def tinted(self) -> Fit:
        """The fit with its colour features shifted together, to those of this room's light."""
        errors = self._color_errors[self._on_surface]
        if not len(errors) or np.isnan(errors).any():
            return self.fit
        tint = np.median(errors, 0)
        tint *= min(1, _MAX_TINT / (np.linalg.norm(tint) + 1e-9))
        return replace(self.fit, model=replace(self.fit.model, color_features=self.fit.model.color_features + tint))

    def painted(self) -> Fit:
        """The fit with the colours that the picture shows on it. A finger that lies on a known colour leaves none."""
        _, confirmed, pixels = self._view
        seen = self.cloud.picture.color_features[pixels]
        own = confirmed & ~(lengths(seen - self.fit.model.color_features) > residuals.FOREIGN)
        return replace(self.fit, model=self.fit.model.painted(np.where(own[:, None], seen, np.float32(np.nan))))
