"""Rails, hinges and threads, judged by what the dry run does on furniture of other sizes."""

from dataclasses import replace

import numpy as np
import pytest
from support.furniture import Show, X, Y, Z, at, block, chest_and, door, drawer, hinge, lid, panel, tube, turned_about

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.planning.admission import beyond_one_arm
from kvil_ros.skill.file import skill_from_bytes, skill_to_bytes
from kvil_ros.skill.joint import angle_about_z, transfer_frame

SMALL, LARGE = (0.2, 0.4), (0.55, 0.2)  # the width and the height of a chest


def learned(shown, **settings):
    skill = skill_from_bytes(skill_to_bytes(kvil.learn(shown, settings)))
    assert not skill.doubts and not skill.left_out, skill.advice
    return skill


def dry_run(skill, show):
    return show.poses_in(kvil.rollout(skill, show.scene()))


def pulls(travels):
    rng = np.random.default_rng(0)
    return [Show(rng, chest_and(rng, drawer)).slide("drawer", -travel * Y).tracks() for travel in travels]


@pytest.fixture(scope="module")
def pulling():
    return learned(pulls((0.17, 0.18, 0.19)))


def test_a_frame_is_carried_to_a_door_whose_knob_does_not_scale():
    pose, frame = pose_from(rotation_from([0.3, -1, 2]), (1, 2, 3)), pose_from(None, hinge(0.35))
    found, scales = transfer_frame(frame, door(0.35, 0.3), transform(pose, door(0.2, 0.45)))
    miss = invert(pose @ pose_from(None, hinge(0.2))) @ found
    assert lengths(miss[:3, 3]) < 0.002 and lengths(rotation_vector_of(miss)) < 0.02
    np.testing.assert_allclose(scales[[0, 2]], [0.2 / 0.35, 1.5], rtol=0.06)


@pytest.mark.parametrize(("size", "begins", "ends"), [(SMALL, 0.0, 0.18), (LARGE, 0.1, 0.18), (SMALL, 0.23, 0.23)])
def test_a_drawer_stays_on_its_rails_from_wherever_it_is(pulling, size, begins, ends):
    assert pulling.steps()[0].startswith("Pull the drawer out by 18 cm")
    assert [c["type"] for c in pulling.summary()["constraints"]] == ["p2l"]
    poses = dry_run(pulling, Show(None, chest_and(None, drawer, size), drawer=at(y=-begins)))["drawer"]
    assert np.abs(poses[:, [0, 2], 3]).max() < 0.002 and lengths(rotation_vector_of(poses)).max() < 0.005
    assert -poses[-1, 1, 3] == pytest.approx(ends, abs=0.004) and -poses[:, 1, 3].max() > begins - 0.001


def test_a_short_drawer_is_not_pulled_out_of_its_chest(pulling):
    shapes = chest_and(None, drawer, SMALL) | {"drawer": drawer(*SMALL, depth=0.15)}
    assert 0.1 < -dry_run(pulling, Show(None, shapes))["drawer"][-1, 1, 3] < 0.145


def test_a_drawer_is_shut_however_far_it_was_open():
    rng = np.random.default_rng(1)
    shown = [Show(rng, chest_and(rng, drawer), drawer=at(y=-out)).slide("drawer", out * Y) for out in (0.1, 0.2, 0.15)]
    skill = learned([show.tracks() for show in shown])
    assert skill.steps()[0].startswith("Push the drawer in")
    poses = dry_run(skill, Show(None, chest_and(None, drawer, LARGE), drawer=at(y=-0.24)))["drawer"]
    assert lengths(poses[-1, :3, 3]) < 0.003


def swings(angles, sides=None):
    rng, shown = np.random.default_rng(0), []
    for angle, side in zip(angles, sides or [1] * len(angles)):
        shapes = chest_and(rng, door)
        shown.append(Show(rng, shapes).swing("door", side * hinge(np.ptp(shapes["chest"][:, 0])), -side * angle * Z))
    return shown


@pytest.mark.parametrize(("count", "size", "begins"), [(3, SMALL, 0.0), (3, LARGE, 0.6), (1, LARGE, 0.0)])
def test_a_door_turns_about_the_hinge_of_another_chest(count, size, begins):
    skill = learned([show.tracks() for show in swings([1.4, 1.3, 1.5][:count])])
    assert skill.steps()[0].startswith("Swing the door open by 80 degrees")
    assert [c["type"] for c in skill.summary()["constraints"]] == ["p2p", "p2p"]
    show = Show(None, chest_and(None, door, size), door=turned_about(hinge(size[0]), -begins * Z))
    poses, ends = dry_run(skill, show)["door"], hinge(size[0]) + np.outer([0, size[1]], Z)
    assert lengths(transform(poses, ends) - ends).max() < 0.004
    assert -angle_about_z(poses[-1]) == pytest.approx(1.4, abs=0.04)


def test_a_hinge_is_found_although_a_few_frames_are_tracked_badly():
    (show,) = swings([1.5])
    show.poses["door"][33:39] = at(0.03, 0.04) @ show.poses["door"][33:39]
    skill = learned([show.tracks()])
    assert skill.summary()["joints"][0]["type"] == "revolute" and "leave its hinge" in skill.advice[0]


def test_doors_that_hang_on_different_sides_are_doubted():
    skill = kvil.learn([show.tracks() for show in swings([1.4] * 4, sides=[1, -1, 1, -1])])
    assert "do not agree on its axis" in skill.doubts[0]


def jar(rng, height=None):
    radius, height = (0.03, height) if height else rng.uniform((0.033, 0.11), (0.037, 0.13))
    return {"jar": tube(radius, height), "lid": lid(radius)}, at(z=height - 0.01)


def turns_near(poses, seat):
    near = poses[lengths(poses[:, :3, 3] - seat[:3, 3]) < 0.008]
    assert lengths(near[:, :2, 3]).max() < 0.003
    return np.diff(np.unwrap(angle_about_z(near))[[0, -1]])[0] / (2 * np.pi)


def test_a_lid_leaves_its_thread_and_is_then_free():
    rng, shown = np.random.default_rng(0), []
    for turns in (1.4, 1.5, 1.6):
        shapes, seat = jar(rng)
        show = Show(rng, shapes, lid=seat).screw("lid", turns)
        shown.append(show.put("lid", at(0.15, heading=2 * np.pi * turns), miss=0.004).tracks())
    skill, (shapes, seat) = learned(shown), jar(None, 0.17)
    assert skill.steps()[0].startswith("Unscrew the lid by 1.5 turns") and "new grip" in beyond_one_arm(skill)
    assert skill.summary()["joints"][0]["pitch"] == pytest.approx(0.004 / (2 * np.pi), rel=0.2)
    poses = dry_run(skill, Show(None, shapes, lid=seat))["lid"]
    assert turns_near(poses, seat) == pytest.approx(1.5, abs=0.1) and abs(poses[-1, 2, 3]) < 0.005
    # One that lies elsewhere is not turned.
    poses = dry_run(skill, Show(None, shapes, lid=at(0, 0.2, heading=np.pi)))["lid"]
    assert np.ptp(np.unwrap(angle_about_z(poses))) < 1 and lengths(poses[-1, :3, 3] - 0.15 * X) < 0.015


def test_a_lid_is_brought_to_its_thread_and_screwed_on():
    rng, shown = np.random.default_rng(0), []
    for y in (-0.05, 0.0, 0.05):
        shapes, seat = jar(rng)
        show = Show(rng, shapes, lid=at(0.15, y)).put("lid", at(z=0.006) @ seat, miss=0)
        shown.append(show.screw("lid", -1.5).tracks())
    skill, (shapes, seat) = learned(shown), jar(None, 0.08)
    poses = dry_run(skill, Show(None, shapes, lid=at(0.2)))["lid"]
    assert skill.steps()[-1].startswith("Screw the lid onto the jar by 1.5 turns")
    assert lengths(poses[-1, :3, 3] - seat[:3, 3]) < 0.003 and np.unwrap(angle_about_z(poses))[-1] < -1.3 * 2 * np.pi


def test_one_straight_push_is_no_rail_and_nor_is_the_table():
    skill = learned(pulls([0.18]))
    assert not skill.summary()["joints"] and any("demonstrations will show" in line for line in skill.advice)
    rng, shapes = np.random.default_rng(0), {"table": panel(-0.3 * (X + Y), 0.6 * X, 0.6 * Y, 14), "box": block(0.06)}
    pushes = [Show(rng, shapes, box=at(-0.2, y)).slide("box", (0.25, -y, 0)).tracks() for y in (-0.05, 0.0, 0.05)]
    assert not learned(pushes).summary()["joints"]


def test_a_botched_pull_is_left_out():
    rng = np.random.default_rng(0)
    lifted = replace(Show(rng, chest_and(rng, drawer)).put("drawer", at(0.1, -0.4)).tracks(), name="lifted out")
    skill = kvil.learn([*pulls((0.17, 0.18, 0.19)), lifted])
    assert list(skill.left_out) == ["lifted out"] and skill.steps()[0].startswith("Pull the drawer out by 18 cm")


def test_a_part_that_is_off_its_joint_is_refused(pulling):
    with pytest.raises(kvil.KvilError, match="drawer is not on its joint with the chest"):
        dry_run(pulling, Show(None, chest_and(None, drawer, SMALL), drawer=at(0.5, heading=1)))


def test_joints_can_be_turned_off():
    assert not learned(pulls((0.17, 0.18, 0.19)), joints=False).summary()["joints"]
