"""A hand as a surface that depth can follow, for the views in which its landmarks are not to be trusted."""

import numpy as np

from kvil_ros.geometry.fit import diameter, lengths
from kvil_ros.geometry.rigid import unit
from kvil_ros.perception.features.landmarks import PARENTS
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.picture import Picture, color_features_of
from kvil_ros.perception.planes import Plane
from kvil_ros.perception.registration.icp import SAMPLES, Fit, refined
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.scene_cloud import SceneCloud, window_of
from kvil_ros.recordings.frame import Frame

# Metres from the skin to each joint's centre: the wrist, then four per finger from its root.
UNDER_SKIN = np.array([0.018, 0.014, 0.012, 0.01, 0.008, *[0.012, 0.009, 0.008, 0.007] * 4])
_POINTS, _AREA = 1500, 0.04  # that are drawn, of which a third lie inside the hand; and square metres
_MARGIN = 0.06  # metres round the landmarks that are looked at
_REACHES = np.geomspace(0.02, 0.004, 10)  # metres, for `refined`
_WITH_ITS_CAP = 1.25  # of a bone's length; the points beyond 1 round its end off
_ON_THE_SKIN = 0.001  # metres


def _shape_model(landmarks: np.ndarray, color_feature: np.ndarray) -> ShapeModel:
    """The hand as a rigid model for ICP: points on one capsule for each bone.

    Args:
        landmarks: (21, 3) metres. The model is in their frame.
        color_feature: (3,), of the skin.
    """
    rng, starts = np.random.default_rng(0), landmarks[PARENTS]
    spans = landmarks - starts
    areas = (lengths(spans) + UNDER_SKIN) * UNDER_SKIN
    bones, shares = rng.choice(len(spans), _POINTS, p=areas / areas.sum()), rng.uniform(0, _WITH_ITS_CAP, _POINTS)
    normals, along = rng.normal(size=(_POINTS, 3)), unit(spans[bones] + 1e-9)
    forward = (normals * along).sum(1)
    normals = unit(normals + along * (np.where(shares > 1, np.abs(forward), 0) - forward)[:, None])
    points = starts[bones] + shares.clip(0, 1)[:, None] * spans[bones] + UNDER_SKIN[bones, None] * normals

    offsets = points[:, None] - starts
    nearest = ((offsets * spans).sum(-1) / ((spans**2).sum(-1) + 1e-9)).clip(0, 1)
    outside = (lengths(offsets - nearest[..., None] * spans) > UNDER_SKIN - _ON_THE_SKIN).all(1)
    points, normals = points[outside], normals[outside]
    rigid, color_features = np.zeros((len(points), 3, 0)), np.full(points.shape, color_feature, np.float32)
    gap = float(np.sqrt(_AREA / 2 / len(points)))
    return ShapeModel(
        points, normals, rigid, color_features, landmarks, rigid[: len(landmarks)], False, diameter(points), gap, 0.0
    )


def skin_color(landmarks: np.ndarray, frame: Frame) -> np.ndarray:
    """(3,): the usual colour feature at (21, 3) landmarks. It tells the hand from what it holds."""
    rows, columns, _ = frame.camera.pixels_of(landmarks)
    return np.median(color_features_of(frame.color[rows, columns]), 0)


def cloud_around(points: np.ndarray, frame: Frame, planes: list[Plane]) -> SceneCloud:
    """Of all that lies near (N, 3) points."""
    centre, picture = points.mean(0), Picture.of(frame, window_of(frame.camera, points, _MARGIN))
    return SceneCloud.within(picture, planes, centre, float(lengths(points - centre).max()) + _MARGIN, SAMPLES / _AREA)


def laid_onto(landmarks: np.ndarray, color_feature: np.ndarray, cloud: SceneCloud) -> FitMetrics:
    """The hand of (21, 3) landmarks and one colour feature, moved as a whole to where it fits best nearby."""
    return FitMetrics.of(refined(Fit.guess(_shape_model(landmarks, color_feature), np.eye(4)), cloud, _REACHES), cloud)
