"""The terms of the ICP that place what depth does not show."""

from dataclasses import replace

import numpy as np
import pytest

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, transform
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.registration import residuals
from kvil_ros.perception.registration.icp import Fit, refined
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.scene_cloud import SceneCloud
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.recordings.frame import Frame

CAMERA = Camera(320, 240, 300, 300, 160, 120)
TRUTH, SIDES, SCALES = pose_from(None, (0, 0, 0.6)), np.array([0.2, 0.06, 0]), np.geomspace(0.03, 0.005, 30)


@pytest.fixture(scope="module")
def board():
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (3000, 3)) * SIDES
    normals, colors = np.tile([0, 0, -1.0], (3000, 1)), np.zeros((3000, 3), np.uint8)
    return ShapeModel.of_instance(Instance(points, normals, colors, tracked=points[:300]), False)


def test_a_ray_misses_by_its_distance_from_the_nearest_point_in_the_image():
    places, rays = np.array([[0, 0, 1.0], [0.2, 0, 2.0]]), np.array([[0.002, 0, 1.0], [0.1, 0.03, 1.0]])
    indices, misses = residuals.ray_misses(places, rays, 0.005)
    assert indices.tolist() == [0, 1] and misses == pytest.approx([0, 0.055], abs=1e-6)


def test_a_mask_places_a_thing_of_which_only_a_patch_has_depth(board):
    """Nothing beside it has depth either, so the patch alone would let it slide."""
    mask, depth = np.zeros((240, 320), bool), np.zeros((240, 320), np.float32)
    mask[105:136, 110:211], depth[112:128, 150:170] = True, 0.6
    region = Region(Frame(0.0, np.zeros((240, 320, 3), np.uint8), depth, CAMERA), [], mask)
    cloud = SceneCloud.of_region(region, np.s_[0:240, 0:320], 40_000)
    start = Fit.guess(board, pose_from(None, (0.03, 0.012, 0.01)) @ TRUTH)
    fit = refined(start, cloud, SCALES)
    assert lengths(fit.tracked - transform(TRUTH, board.tracked)).max() < 0.006
    assert FitMetrics.of(start, cloud).coverage < 0.9 < 0.99 < FitMetrics.of(fit, cloud).coverage


@pytest.mark.parametrize(("slip", "moved"), [(0.01, 0), (0.05, 0.035), (0.6, 0)], ids=["play", "held", "let go"])
def test_a_hand_draws_a_hidden_thing_along_until_it_is_far_away(board, slip, moved):
    blind = Picture.of(Frame(0.0, np.zeros((240, 320, 3), np.uint8), np.full((240, 320), 0.1, np.float32), CAMERA))
    cloud = SceneCloud(blind, [], np.zeros((0, 3)), np.zeros((0, 3), np.float32), 40_000)
    grasp = np.array([(slip, 0, 0.6), (0, 0, 0)])
    fit = refined(Fit.guess(board, TRUTH), replace(cloud, grasp=grasp), SCALES[:6])
    assert fit.pose[0, 3] == pytest.approx(moved, abs=0.004)


def test_the_colours_of_a_sheet_spread_along_its_front_and_not_to_its_back(board):
    is_back = np.arange(3000) % 2 == 1
    is_seen = ~is_back & (board.points[:, 0] < 0.09)
    sheet = replace(
        board,
        points=board.points + np.outer(is_back, (0, 0, 0.003)),
        normals=np.where(is_back[:, None], -board.normals, board.normals),
        color_features=np.where(is_seen[:, None], board.color_features, np.float32("nan")),
    )
    assert np.array_equal(np.isnan(sheet.with_colors_spread(0.025).color_features[:, 0]), is_back)
