"""Tracks of pixels that were lifted by depth, whose points fall off edges."""

from dataclasses import replace

import numpy as np
from support.synthetic import tool, touching

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform, unit
from kvil_ros.learning.preprocessing.outliers import outliers

POSES = pose_from(rotation_from(np.outer(np.linspace(0, 1, 60), [0.2, 1, 0])), np.linspace((0, 0, 1), (0.3, 0, 1), 60))


def falling_off(points, rng):
    """A fifth of the points lie 0.1 to 1 m farther along their rays, for a spell each. Some stay there."""
    flags = np.zeros(points.shape[:2], bool)
    for index in rng.choice(points.shape[1], points.shape[1] // 5, replace=False):
        first = rng.integers(1, len(points))
        flags[first : first + rng.integers(1, len(points)), index] = True
    return points + unit(points) * (flags * rng.uniform(0.1, 1, points.shape[1]))[..., None], flags


def test_points_that_fall_off_are_found_and_the_others_kept():
    rng = np.random.default_rng(0)
    points, fallen = falling_off(transform(POSES, tool()) + rng.normal(0, 0.002, (60, 300, 3)), rng)
    found = outliers(points)
    assert found[fallen].mean() > 0.995 and found[:, ~fallen.any(0)].mean() < 0.001


def test_an_end_that_bends_stays():
    shape = tool()
    reach = lengths(shape - shape.mean(0))
    bend = np.linspace(0, 0.05, 60)[:, None] * (reach > np.percentile(reach, 80))
    assert not outliers(transform(POSES, shape + bend[..., None] * [0, 1, 0])).any()


def test_the_skill_is_that_of_the_clean_tracks_and_the_points_are_counted(caplog):
    clean, rng = touching(0), np.random.default_rng(1)
    spoiled = [replace(one, points={name: falling_off(p, rng)[0] for name, p in one.points.items()}) for one in clean]
    skill, expected = kvil.learn(spoiled), kvil.learn(clean)
    scene = kvil.Tracks(clean[0].time[:1], {name: points[:1] for name, points in clean[0].points.items()})
    (slave,) = skill.stages
    tip = expected.stages[slave][-1].constraints[0].keypoint
    ends = [kvil.rollout(one, scene).points[slave][-1, tip] for one in (skill, expected)]
    assert not skill.doubts and lengths(ends[0] - ends[1]) < 0.005
    assert "samples of the" in caplog.text and "leave it, and count as unseen" in caplog.text
    assert any(advice.startswith(f"No hand was seen on the {slave}") for advice in skill.advice)


def test_points_that_no_demonstration_showed_do_not_mislead_a_scene_that_has_them():
    def without_one_end(points):
        is_hidden = clean[0].points[master][0, :, 0] > np.percentile(clean[0].points[master][0, :, 0], 75)
        return np.where(is_hidden[:, None], np.nan, points)

    clean = touching(0)
    master = kvil.learn(clean).master
    skill = kvil.learn(
        [replace(one, points=one.points | {master: without_one_end(one.points[master])}) for one in clean]
    )
    whole = kvil.Tracks(clean[0].time[:1], {name: points[:1] for name, points in clean[0].points.items()})
    partial = replace(whole, points=whole.points | {master: without_one_end(whole.points[master])})
    (slave,) = skill.stages
    ends = [kvil.rollout(skill, scene).points[slave][-1] for scene in (whole, partial)]
    assert lengths(ends[0] - ends[1]).max() < 0.001
