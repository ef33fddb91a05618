"""Masks that are made to agree with depth."""

from copy import copy, deepcopy
from dataclasses import replace

import numpy as np
import pytest

import kvil_ros as kvil
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.solids import as_one_solid
from kvil_ros.perception.preprocessing.corrections import corrected
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.sim.teacher import whole_demonstrations


@pytest.fixture(scope="module")
def pour(tmp_path_factory):
    """Some frames of a pour with no hand, the first frame's points in the world, and the layout."""
    shown, folder = whole_demonstrations("pour", 4, 0)[0], tmp_path_factory.mktemp("pour")
    write_frames(replace(shown, time=shown.time[:72:12], poses=shown.poses[:72:12], hand=None).frames(), folder)
    footage = Footage(corrected(kvil.open_recording(folder, as_is=True)))
    return footage, transform(shown.layout.camera_to_world, footage.picture.points), shown.layout


def mask_of(name, points, layout):
    own, shape = transform(invert(layout.poses[name]), points), layout.bodies[name].points
    return (own > shape.min(0) + (-0.012, -0.012, 0.012)).all(-1) & (own < shape.max(0) + 0.012).all(-1), own


def test_a_moved_object_gains_the_part_that_leaves_with_it_and_loses_a_thing_that_stands_apart(pour):
    footage, points, layout = pour
    (kettle, own), (cup, _) = mask_of("kettle", points, layout), mask_of("cup", points, layout)
    spout = kettle & (own[..., 0] < -0.085)
    whole = as_one_solid(Region(footage.first, footage.planes, kettle & ~spout | cup), footage, True, []).mask
    assert whole[spout].mean() > 0.8 and whole[cup].mean() < 0.1


def test_a_moved_object_loses_a_thing_that_stays_although_depth_spills_onto_it(pour):
    footage, points, layout = pour
    (kettle, _), (cup, _) = mask_of("kettle", points, layout), mask_of("cup", points, layout)
    spilled = copy(footage)
    spilled.clusters, spilled.picture = footage.clusters, deepcopy(footage.picture)
    spilled.picture.points[tuple(np.argwhere(cup & (footage.clusters > 0))[:40].T)] = footage.picture.points[kettle][0]
    whole = as_one_solid(Region(footage.first, footage.planes, kettle | cup), spilled, True, []).mask
    assert whole[kettle].all() and whole[cup].mean() < 0.1


def test_a_target_gains_nothing_that_stands_by_itself(pour):
    footage, points, layout = pour
    kettle, own = mask_of("kettle", points, layout)
    handle = kettle & (own[..., 0] > 0.085)
    whole = as_one_solid(Region(footage.first, footage.planes, handle), footage, False, []).mask
    assert np.array_equal(whole, handle)


def test_nothing_need_leave_its_place_where_the_hand_does_the_task(pour, tmp_path):
    write_frames((replace(pour[0].first, time=0.1 * number) for number in range(6)), tmp_path)
    still = corrected(kvil.open_recording(tmp_path, as_is=True))
    assert not Footage(still, moves_an_object=False).vacated.any()
    with pytest.raises(kvil.KvilError, match="nothing moves in it"):
        Footage(still)
