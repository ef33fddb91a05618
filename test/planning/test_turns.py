"""Objects whose heading the camera cannot tell."""

import numpy as np
import pytest
from support.gripped_tasks import skill_of
from support.gripping import surface_of

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.planning.turns import heading_is_free, round_part
from kvil_ros.sim.teacher import whole_demonstrations


def scene_of(task):
    layout = whole_demonstrations(task, 4, 0)[0].layout
    points = {name: transform(layout.poses[name], body.points) for name, body in layout.bodies.items()}
    return layout, points, {name: transform(layout.poses[name], surface_of(b)) for name, b in layout.bodies.items()}


@pytest.mark.parametrize(("task", "free"), [("place", {"cup", "saucer"}), ("pour", {"cup"}), ("sweep", set())])
def test_only_a_round_target_and_what_is_set_on_it_may_have_any_heading(task, free):
    _, points, surfaces = scene_of(task)
    assert {name for name in points if heading_is_free(skill_of(task), name, points, surfaces)} == free


def test_a_cup_of_unknown_heading_is_taken_by_its_rim_where_the_camera_sees_its_outline():
    layout, _, surfaces = scene_of("place")
    eye, axis, (radius, _, height) = (
        layout.camera_to_world[:3, 3],
        layout.poses["cup"][:2, 3],
        layout.slave.marks["rim"],
    )
    body, place = round_part(surfaces["cup"], eye)
    assert lengths(body[:, :2] - axis).max() < radius + 0.006 and len(body) < len(surfaces["cup"])
    np.testing.assert_allclose([lengths(place[:2] - axis), place[2]], [radius, height], atol=0.003)
    assert abs((place[:2] - axis) @ (eye[:2] - axis)) < 0.1 * radius * lengths(eye[:2] - axis)
