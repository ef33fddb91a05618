"""Points are named by where they are, whatever frame the tracks are in."""

from dataclasses import replace

import numpy as np
import pytest
from support.photos import with_true_photo

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.sim.teacher import demonstrations
from kvil_ros.skill.parts import part_name, place_on

X, Z, UNKNOWN = np.array([1.0, 0, 0]), np.array([0, 0, 1.0]), np.zeros(3)
BOX = np.array([p for p in np.ndindex(11, 7, 9) if {0, 10} & {p[0]} or {0, 6} & {p[1]} or {0, 8} & {p[2]}]) / 100


@pytest.mark.parametrize(
    ("place", "front", "up", "words"),
    [
        ((10, 3, 4), X, Z, "front"),
        ((0, 3, 8), X, Z, "top rear"),
        ((5, 6, 0), X, Z, "bottom left"),
        ((5, 0, 4), X, Z, "right"),
        ((5, 3, 8), UNKNOWN, Z, "top"),
        ((10, 3, 8), X, UNKNOWN, "front"),
        ((5, 6, 8), X, UNKNOWN, "side"),
    ],
)
def test_no_side_is_named_that_is_not_known(place, front, up, words):
    assert place_on(BOX, int(lengths(100 * BOX - place).argmin()), front, up) == words


@pytest.mark.parametrize(
    ("task", "name"),
    [
        ("pour", "the front tip of the kettle"),
        ("insert", "the bottom tip of the stick"),
        ("press", "the tip of the middle finger"),
    ],
)
def test_the_first_keypoint_is_named_by_its_place(task, name):
    skill = kvil.learn([with_true_photo(shown) for shown in demonstrations(task, 4, 0)])
    assert next(one["part"] for one in skill.summary()["constraints"] if one["phase"] == 1) == name
    assert any(name in line for line in skill.steps()) and any(name in line for line in skill.describe())


def test_the_top_is_unknown_if_the_object_stood_another_way_up_each_time():
    shown = [with_true_photo(one) for one in demonstrations("pour", 4, 0)]
    lid = int(demonstrations("pour", 1, 0)[0].layout.slave.points[:, 2].argmax())
    assert "top" in part_name(kvil.learn(shown), "kettle", lid)
    upset = [replace(one, photo=replace(one.photo, up=one.photo.up * (-1) ** n)) for n, one in enumerate(shown)]
    assert "top" not in part_name(kvil.learn(upset), "kettle", lid)
