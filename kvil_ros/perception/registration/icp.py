"""Non-rigid ICP: fit a shape model's pose and deformation to a point cloud by Gauss-Newton.

The cost has four robust terms: the samples' distances to the surface, the distances of a mask's pixels without depth to
the model's silhouette, the depth by which the model's points reach into free space, and the reprojection errors of
corners that optical flow has followed. Two more keep a standing object on the table, and a held one in its hand.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform, unit
from kvil_ros.perception.models.shape_model import ROUGH_POINTS, SCALINGS, ShapeModel
from kvil_ros.perception.picture import depth_tolerance, pixels_of
from kvil_ros.perception.registration import residuals
from kvil_ros.perception.registration.scene_cloud import SceneCloud

# Neighbouring pixels err together, so the samples of a whole model count as this many independent measurements,
_DEPTH_COUNT = 300
_OUTLINE_COUNT = 600  # and its points, if all were in the open, as this many
_FLOW_COUNT, _MATCH_COUNT = 150, 25  # and the corners that optical flow has followed, all together and each at most
_FOOTING_COUNT, _FEET = 40, 40  # and its lowest points, of which there are so many
_GRASP_COUNT = 3  # and the hand that holds it,
_GRASP_PLAY, _GRASP_REACH = 0.015, 0.12  # metres within which that hand does not pull, and beyond which it has let go
_RAY_WEIGHT = 0.2  # of a sample's: a mask may leak, or show a side that the model lacks
SAMPLES = 1200  # that a cloud has on a model's whole area, of which a third is in view
_ROUGH_SHARE = 0.3  # of those, for a rough fit
_OUTLINE_POINTS = 1000
_DAMPING = 0.002  # of the pull of all samples: what none opposes, such as a plain cup's turn, stays as it was
_MAX_TOLERANCE = 0.01  # metres; with more, anything far away would fit
_HELD = 1e12
_REACH = 1.5  # scales, within which a sample is matched
_DEVIATION = 0.6  # of a scale: the standard deviation of a measurement


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, placed and bent.

    Attributes:
        pose: (4, 4), from the model to the camera.
        coefficients: (K,), of the model's modes.
        expected, information: (K,) and (K, K), the mean and inverse covariance of the coefficients before this picture.
    """

    model: ShapeModel
    pose: np.ndarray
    coefficients: np.ndarray
    expected: np.ndarray
    information: np.ndarray

    @staticmethod
    def guess(model: ShapeModel, pose: np.ndarray) -> "Fit":
        """Unbent at a (4, 4) pose, with nothing known of its shape."""
        return Fit(model, pose, np.zeros(model.bends), np.zeros(model.bends), np.eye(model.bends))

    @cached_property
    def centre(self) -> np.ndarray:
        """(3,) in the camera's frame."""
        return transform(self.pose, self.model.centre)

    @property
    def tolerance(self) -> float:
        """Metres by which depth may miss its surface."""
        return min(float(depth_tolerance(self.centre[2])), _MAX_TOLERANCE)

    @cached_property
    def tracked(self) -> np.ndarray:
        """(TRACKED_POINTS, 3) in the camera's frame."""
        return transform(self.pose, self.model.tracked + self.model.tracked_modes @ self.coefficients)

    def apart(self, other: "Fit") -> float:
        """Root-mean-square metres between their tracked points."""
        return float(np.sqrt(3 * np.mean((self.tracked - other.tracked) ** 2)))

    def at(self, pose: np.ndarray) -> "Fit":
        """The same shape at another (4, 4) pose."""
        return replace(self, pose=pose)

    def body(self, rough: bool = False) -> residuals.Body:
        """Its points, normals, cosines towards the camera, and colour features, as `residuals` takes them."""
        points = self.model.surface(self.coefficients, ROUGH_POINTS if rough else None)
        places, normals, cosines = residuals.placed(self.pose, points, self.model.normals[: len(points)])
        return places, normals, cosines, self.model.color_features[: len(points)]


def slack_of(model: ShapeModel, count: int) -> float:
    """Metres by which a sample on the surface may lie beside the nearest of the first `count` points."""
    return model.gap * float(np.sqrt(len(model.points) / count))


def samples_of(cloud: SceneCloud, rough: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """The points and colour features that a fit uses, and their density."""
    share = _ROUGH_SHARE if rough else 1.0
    count = round(share * len(cloud.points))
    return cloud.points[:count], cloud.color_features[:count], share * cloud.density


def rays_of(cloud: SceneCloud, rough: bool) -> np.ndarray:
    """The `SceneCloud.rays` that a fit uses."""
    return cloud.rays[: round(_ROUGH_SHARE * len(cloud.rays))] if rough else cloud.rays


def offsets_to_rays(fit: Fit, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reprojection errors in metres, for (M, 6) `matches` of a model's point and its ray by optical flow.

    Returns the (M, 3) points in the camera's frame, and the (M, 3) steps across the view to their rays.
    """
    placed = transform(fit.pose, matches[:, :3])
    return placed, matches[:, 3:] * placed[:, 2:] - placed


def _flow_equations(fit: Fit, matches: np.ndarray, scale: float) -> np.ndarray:
    """(2M, 7) linearised reprojection errors of (M, 6) optical-flow `matches`, with Cauchy weights of `scale` metres.

    Each equation has the Jacobian in a shift and a turn about the centre, and then the residual.
    """
    placed, offsets = offsets_to_rays(fit, matches)
    weights, equations = 1 / (1 + (lengths(offsets) / scale) ** 2), []
    for axis in range(2):
        directions = np.eye(3)[axis] - np.outer(matches[:, 3 + axis], (0, 0, 1))
        equations.append(
            weights[:, None] * np.c_[directions, np.cross(placed - fit.centre, directions), offsets[:, axis]]
        )
    return np.vstack(equations)


def _table_equations(fit: Fit, places: np.ndarray, footing: np.ndarray, bends: int) -> np.ndarray:
    """(F, 7 + bends) equations that keep the model's lowest points as high above the table as they were shown.

    Args:
        places: (P, 3), the model's points in the camera's frame.
        footing: (2, 4), the table's plane in the camera's frame and in the model's.
        bends: How many deformation modes are fitted.
    """
    (normal, offset), (up, height) = ((plane[:3], plane[3]) for plane in footing)
    shown = fit.model.points[:ROUGH_POINTS] @ up + height
    indices = np.argsort(shown)[:_FEET]
    bending = (normal @ fit.pose[:3, :3]) @ fit.model.modes[indices, :, :bends]
    misses = shown[indices] - places[indices] @ normal - offset
    return np.c_[np.tile(normal, (len(indices), 1)), np.cross(places[indices] - fit.centre, normal), bending, misses]


def _hand_equation(fit: Fit, grasp: np.ndarray) -> np.ndarray:
    """The (7,) equation, in a shift and a turn, that keeps the model's grasped place at the fingers.

    `grasp` is (2, 3): the fingers in the camera's frame, and that place in the model's.
    """
    held = transform(fit.pose, grasp[1])
    direction, miss = unit(grasp[0] - held), max(lengths(grasp[0] - held) - _GRASP_PLAY, 0)
    weight = (miss > 0) * max(1 - miss / _GRASP_REACH, 0)
    return weight * np.r_[direction, np.cross(held - fit.centre, direction), miss]


def _system(fit: Fit, cloud: SceneCloud, scale: float, bends: int, rough: bool) -> np.ndarray:
    """The normal equations [J^T W J | J^T W r] of all terms, as (6 + bends, 7 + bends).

    Args:
        scale: Metres of residual beyond which the robust weights fall off.
        bends: How many deformation modes are fitted, after a shift and a turn about the centre.
        rough: Whether only a few points and samples are used.
    """
    model, body = fit.model, fit.body(rough)
    places, _, cosines, color_features = body
    samples, sample_color_features, density = samples_of(cloud, rough)
    frame, outline = (fit.pose, fit.centre, model.modes), places[:_OUTLINE_POINTS]
    indices = residuals.nearest(places, cosines, color_features, samples, sample_color_features, _REACH * scale)
    slack, pixels, margin = slack_of(model, len(places)), pixels_of(cloud.picture), fit.tolerance + _REACH * scale
    depth = residuals.depth_equations(body, frame, bends, indices, samples, sample_color_features, slack, scale)
    if len(cloud.rays):
        silhouette = residuals.silhouette_equations(places, frame, bends, rays_of(cloud, rough), slack, scale)
        depth = np.vstack([depth, np.sqrt(_RAY_WEIGHT) * silhouette])
    exposed = residuals.free_space_equations(
        outline, color_features, frame, bends, pixels, cloud.plane_equations, margin, scale
    )
    system = _DEPTH_COUNT / (density * model.area) * (depth.T @ depth)
    system += _OUTLINE_COUNT / len(outline) * (exposed.T @ exposed)
    if cloud.footing is not None:
        feet = _table_equations(fit, places, cloud.footing, bends)
        system += _FOOTING_COUNT / len(feet) * (feet.T @ feet)
    rigid = np.ix_([*range(6), -1], [*range(6), -1])
    if len(cloud.matches):
        flow = _flow_equations(fit, cloud.matches, scale)
        system[rigid] += min(_FLOW_COUNT / len(cloud.matches), _MATCH_COUNT) * (flow.T @ flow)
    if cloud.grasp is not None:
        hand = _hand_equation(fit, cloud.grasp)
        system[rigid] += _GRASP_COUNT * np.outer(hand, hand)
    return system[:-1] / (_DEVIATION * scale) ** 2


def refined(
    fit: Fit,
    cloud: SceneCloud,
    scales: np.ndarray,
    *,
    rough: bool = False,
    rigid: bool = False,
    same_heading: bool = False,
) -> Fit:
    """ICP: for each of the `scales`, match the samples to the model and make one damped Gauss-Newton step.

    Args:
        scales: Metres within which a sample has weight. They should shrink from step to step.
        rough: Use few points, and only the modes that scale the model.
        rigid: Keep its shape.
        same_heading: Keep its turn about its own z axis.
    """
    model = fit.model
    bends = 0 if rigid else min(model.bends, SCALINGS) if rough else model.bends
    damping = _DAMPING * _DEPTH_COUNT * np.diag([1.0] * 3 + [(model.size / 4) ** 2] * 3)
    for scale in scales:
        system = _system(fit, cloud, float(scale), bends, rough)
        matrix, vector = system[:, :-1], system[:, -1]
        matrix[:6, :6] += damping / scale**2
        if model.round or same_heading:
            matrix[3:6, 3:6] += _HELD * np.outer(fit.pose[:3, 2], fit.pose[:3, 2])
        if bends:
            matrix[6:, 6:] += fit.information[:bends, :bends]
            vector[6:] += fit.information[:bends] @ (fit.expected - fit.coefficients)
        step, motion, pivot = np.linalg.solve(matrix, vector), np.eye(4), fit.centre
        motion[:3, :3] = cv2.Rodrigues(step[3:6])[0]  # a tenth of SciPy's time
        motion[:3, 3] = pivot + step[:3] - motion[:3, :3] @ pivot
        coefficients = fit.coefficients.copy()
        coefficients[:bends] += step[6:]
        fit = Fit(model, motion @ fit.pose, coefficients, fit.expected, fit.information)
    return fit


def remembered(fit: Fit, cloud: SceneCloud, memory: float) -> Fit:
    """The fit with its shape as the prior for later frames, as in an information filter.

    The information is what this `cloud` shows with the pose marginalised out, plus a share `memory` of the earlier.
    """
    bends = fit.model.bends
    if not bends:
        return fit
    matrix = _system(fit, cloud, fit.tolerance, bends, rough=False)[:, :-1]
    shown = matrix[6:, 6:] - matrix[6:, :6] @ np.linalg.solve(matrix[:6, :6] + np.eye(6), matrix[:6, 6:])
    information = np.eye(bends) + memory * (fit.information - np.eye(bends)) + shown
    return replace(fit, expected=fit.coefficients, information=information)
