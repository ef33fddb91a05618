"""Checking a track against a mask, in the frames where depth alone leaves it in doubt or loses it.

A mask shows what depth does not: a thing that is flat, black or thin, or that touches something of its own colour.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kvil_ros.geometry.fit import lengths, principal_axes
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, rotation_vector_of
from kvil_ros.perception.detection import MIN_CONFIDENCE, SURE
from kvil_ros.perception.picture import Window
from kvil_ros.perception.registration.confidence import confidence_in_keyframe
from kvil_ros.perception.registration.icp import Fit, refined
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.region_search import RegionSearch
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.scene_cloud import SceneCloud, window_of
from kvil_ros.perception.segmentation.prompts import Propagation, regions_in_boxes
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.perception.tracking.grasp import HAND_ERROR, TOUCHING, Carried
from kvil_ros.perception.tracking.track import Track

_MARGIN = 0.03  # metres round the model and the mask that are looked at
_WORTH_MOVING, _WORTH_JUMPING = 0.03, 0.06  # of `_fidelity`
_TURN_COST = 0.5  # of `_fidelity`, for a radian against the expected pose: a sliver of a thing fits any way round
_SLIP_COST = 0.1  # and for being out of the hand that held it
_STILL_THERE, _HIDING = 0.2, 0.03  # of the mask; and metres in front of the model
_REACHES, _STEPS = (0.15, 0.05), 6  # of the girth, at the start of each round of ICP; and its steps
_ENDS = (1, 99)  # percentiles along a long thing
_RECOGNISED = 0.7  # the similarity of descriptors that a mask needs, if neither motion nor a hand leads there
_COLD = 0.5  # seconds after a loss, from which it is sought only in the hand that held it
_ELONGATED = 2.5  # times as long as wide, from which a mask has a direction


def _starts(expected: Fit, region: Region) -> list[Fit]:
    """The model moved to the mask's middle. A long mask also gives a direction, and either of its ends may be true."""
    places, _, cosines, _ = expected.body()
    seen, middle = places[cosines >= min(cosines.max(), 0)], region.points.mean(0)
    spreads, axes = principal_axes(region.points)
    if not expected.model.slender or spreads[0] < _ELONGATED * spreads[1]:
        return [expected.at(pose_from(None, middle - seen.mean(0)) @ expected.pose)]
    along = expected.pose[:3, :3] @ expected.model.long_axis
    direction = axes[0] * np.copysign(1, axes[0] @ along)
    turn = rotation_between(along, direction)
    ends = np.percentile((region.points - middle) @ direction, _ENDS)
    shifts = ends - np.percentile((seen - seen.mean(0)) @ along, _ENDS)
    return [expected.at(pose_from(turn, middle + s * direction - turn @ seen.mean(0)) @ expected.pose) for s in shifts]


def _fitted(
    track: Track, expected: Fit, region: Region, matches: np.ndarray, carried: Carried | None
) -> tuple[FitMetrics, Window]:
    """Fit a track to a mask with the least motion that explains it: none, about the `expected` one, or a jump.

    Args:
        matches: (M, 6), the model's points and the rays on which optical flow has found them.
        carried: The hand that holds the object, if one does.

    Returns:
        The fit, and the window of the frame that is its picture.
    """
    window = window_of(region.frame.camera, np.vstack([expected.tracked, region.points]), _MARGIN)
    cloud = replace(SceneCloud.of_region(region, window, track.density), matches=matches)
    cloud = replace(cloud, grasp=carried.grasp if carried else None)

    def near(fit: Fit) -> FitMetrics:
        for reach in _REACHES:
            fit = refined(fit, cloud, np.geomspace(max(reach * fit.model.girth, fit.tolerance), fit.tolerance, _STEPS))
        return FitMetrics.of(fit, cloud)

    def merit(metrics: FitMetrics) -> float:
        turn = rotation_vector_of(metrics.fit.pose @ invert(expected.pose))
        slip = min(carried.slip(metrics.fit) / TOUCHING, 1) if carried else 0.0
        return _fidelity(metrics) - _TURN_COST * float(turn @ turn) - _SLIP_COST * slip**2

    best = FitMetrics.of(track.fit, cloud)
    if expected is track.fit and _is_being_covered(best):
        return best, window
    for start in [track.fit] if expected is track.fit else [track.fit, expected]:
        moved = near(start)
        best = moved if merit(moved) > merit(best) + _WORTH_MOVING else best
    for start in _starts(expected, region) if merit(best) < 1 - _WORTH_JUMPING else ():
        moved = near(start)
        best = moved if merit(moved) > merit(best) + _WORTH_JUMPING else best
    return best, window


def _is_being_covered(unmoved: FitMetrics) -> bool:
    """Whether the mask shows a part of it where it was, and otherwise what hides it: SAM takes a lid for its box."""
    strays = unmoved.cloud.points[unmoved.misses > unmoved.tolerance]
    behind = unmoved.front[unmoved.cloud.picture.camera.pixels_of(strays)[:2]] - strays[:, 2]
    hiding = np.count_nonzero(np.isfinite(behind) & (behind > _HIDING))
    return unmoved.coverage > _STILL_THERE and hiding > len(strays) / 2


def _fidelity(metrics: FitMetrics) -> float:
    """Up to 1, for a fit that explains all of the mask closely and that nothing contradicts."""
    return metrics.coverage + (metrics.soundness - 1) / 2


class Keyframes:
    """For one object, which `search` found as a `fit` to a `region`.

    Attributes:
        time, fit: Of the last keyframe, and where the object was expected in it.
        refuted: Whether that keyframe had a mask, and the model did not fit it.
        repeats: How many keyframes in a row have expected it in that same place.
    """

    def __init__(self, region: Region, fit: Fit, search: RegionSearch) -> None:
        self._propagation, self._search = Propagation(region), search
        self.time, self.fit, self.refuted, self.repeats = region.frame.time, fit, False, 0

    def _masks(self, scene: Scene, places: list[Fit]) -> Iterator[tuple[Fit, Region, bool]]:
        """From sources that fail in different ways: each with its place, and whether it recognises the object.

        SAM's memory of the object is asked at all places, and then a box is drawn round the first.
        """
        frame, first = scene.frame, places[0]
        if given := self._search.users_regions(scene):
            yield first, min(given, key=lambda region: lengths(region.points.mean(0) - first.centre)), True
            return
        for place in places:
            reach = place.model.size / 2 * frame.camera.fx / max(place.centre[2], place.model.size)
            around = frame.camera.project(place.centre) + np.array([[-reach], [reach]])
            yield from ((place, region, True) for region in self._propagation.region(frame, scene.planes, around))
        pixels = frame.camera.project(first.tracked)
        box = np.array([[pixels.min(0), pixels.max(0)]])
        yield from ((first, region, False) for region in regions_in_boxes(frame, scene.planes, box))

    def corrected(self, track: Track, scene: Scene, carried: Carried | None) -> Track | None:
        """A track that has not seen this scene yet, fitted to its mask there. None if no mask bears it out.

        It is expected where its own motion leads, and where a hand has `carried` it.
        """
        expected, _, matches = track.expected(scene.frame, lost=False)
        places = [expected]
        if carried is not None and carried.slip(expected) > HAND_ERROR:
            places = [expected] * (scene.frame.time - track.time < _COLD) + [carried.applied_to(expected)]
        self.repeats = self.repeats + 1 if expected.apart(self.fit) < expected.tolerance else 0
        self.time, self.fit, self.refuted = scene.frame.time, expected, False
        for place, region, recognised in self._masks(scene, places):
            if region.is_backdrop:
                continue  # asked for what is gone, SAM cuts a piece from the table
            metrics, window = _fitted(track, place, region, matches, carried)
            confidence = confidence_in_keyframe(metrics, recognised)
            astray = carried is not None and not carried.allows(metrics.fit, expected)
            self.refuted = confidence < MIN_CONFIDENCE or (astray and self._search.similarity(region) < _RECOGNISED)
            if not self.refuted:
                if recognised and confidence >= SURE:
                    self._propagation.confirm()
                track.resume(metrics, window, scene, confidence)
                return track
        return None
