"""The parts of the dry run that knows the cell."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.gripping import surface_of

from kvil_ros.common.errors import KvilError
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.surroundings import NO_TABLE, Surroundings
from kvil_ros.geometry.clouds import points_on
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform, turns_between
from kvil_ros.planning.collision.cell import Cell, Clearances
from kvil_ros.planning.collision.jaws import Jaws
from kvil_ros.planning.collision.links import Cloud, LinkGroup, Links, Solid
from kvil_ros.planning.collision.load import Load
from kvil_ros.planning.collision.mapping import mapped
from kvil_ros.planning.collision.reach import NoPathError
from kvil_ros.planning.collision.self_filter import calibration_correction
from kvil_ros.planning.grasps import Grasp, grasps_on, squared
from kvil_ros.planning.paths import curved, straight
from kvil_ros.planning.situation import SceneMap, Situation
from kvil_ros.planning.timing import timed
from kvil_ros.planning.turns import free_turns
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.on_table import prepared_trial
from kvil_ros.sim.parts import Body, block, rod
from kvil_ros.sim.urdf import urdf_of

JAWS = Jaws(ControlSettings())
ONE_JOINT = """<robot name="r"><link name="base"/><link name="arm"><collision><origin xyz="0.5 0 0"/>
<geometry><mesh filename="{}" scale="0.1 0.1 0.1"/></geometry></collision></link>
<joint name="j" type="continuous"><parent link="base"/><child link="arm"/><axis xyz="0 0 1"/></joint></robot>"""


@pytest.fixture(scope="module")
def arm():
    arm = prepared_trial("press", 0).arm
    return arm, urdf_of(arm.model, arm.robot)


def test_a_box_is_gripped_across_its_only_narrow_side_and_near_the_wish():
    wish = np.array([0.08, 0, 0.06])
    grasps = grasps_on(surface_of(Body([block((0, 0, 0), (0.2, 0.04, 0.12), (0, 0, 0))])), JAWS, wish)
    assert lengths(grasps[0].pose[:3, 3] - wish) < 0.04 and grasps[0].opening > 0.06
    assert abs(grasps[0].pose[1, 0]) > 0.95 and grasps[0].width == pytest.approx(0.04, abs=0.006)
    assert all(grasp.width < JAWS.opening for grasp in grasps)


def test_a_bar_that_crosses_the_pads_has_more_support_than_its_end():
    bar = surface_of(Body([rod((0, 0, 0), (0, 0, 0.2), 0.009, (0, 0, 0))]))
    middle, end = (grasps_on(bar, JAWS, np.array([0, 0, height]), 0.005) for height in (0.1, 0.2))
    across = [[one.support for one in grasps if abs(one.pose[2, 2]) < 0.2] for grasps in (middle, end)]
    assert min(across[0]) == pytest.approx(JAWS.finger[1]) and min(across[1]) < 0.7 * JAWS.finger[1]


@pytest.mark.parametrize("seed", range(3))
def test_the_corner_of_a_noisy_handle_has_a_grasp_that_is_square_to_it(seed):
    corner, ends = np.zeros(3), [(-0.06, 0, 0), (0, 0, -0.08)]
    handle = surface_of(Body([rod(corner, end, 0.009, (0, 0, 0)) for end in ends]))
    grasps = grasps_on(handle + np.random.default_rng(seed).normal(0, 0.001, handle.shape), JAWS, corner, 0.02)
    diagonal = [one for one in grasps if one.pose[:3, 2] @ (-0.71, 0, -0.71) > 0.9]
    assert any(abs(one.pose[1, 0]) > np.cos(np.radians(5)) and one.support >= JAWS.finger[1] for one in diagonal)


def test_a_squared_grasp_closes_along_the_normal_of_a_tapered_wall():
    angles, heights = np.random.default_rng(0).uniform((0, 0), (2 * np.pi, 0.1), (20_000, 2)).T
    wall = np.c_[(0.035 + 0.1 * heights)[:, None] * np.c_[np.cos(angles), np.sin(angles)], heights]
    from_above = Grasp(pose_from(np.diag([1.0, -1, -1]), (0.042, 0, 0.07)), 0.003, 0.04, 0.02, 0.0)
    assert squared(from_above, wall, JAWS).pose[:3, 0] == pytest.approx((0.995, 0, -0.1), abs=0.01)
    askew = replace(from_above, pose=from_above.pose @ pose_from(rotation_from([0, 0, 0.4])))
    assert squared(askew, wall, JAWS) is None


def test_a_track_on_the_gripper_s_body_is_told_from_a_load_between_its_fingers():
    tool = pose_from(rotation_from([0.3, 2.5, 0.4]), (0.5, 0.1, 0.3))
    load = surface_of(Body([block((0, 0, 0), (0.04, 0.08, 0.1), (0, 0, 0))]))
    load -= load.mean(0)
    assert not JAWS.is_penetrated(tool, transform(tool @ JAWS.placement, load + (0, 0, 0.02)))
    assert JAWS.is_penetrated(tool, transform(tool @ JAWS.placement, load - (0, 0, 0.04)))


def test_a_ball_that_is_wider_than_the_gripper_has_no_grasp():
    directions = np.random.default_rng(0).normal(size=(20_000, 3))
    assert grasps_on(0.08 * directions / lengths(directions)[:, None], JAWS, np.zeros(3)) == []


def test_only_a_goal_over_a_round_top_may_be_turned():
    cup, pan = (surface_of(instance(name, stream("turns"))) for name in ("cup", "dustpan"))
    turns = free_turns(cup + (0.5, 0.1, 0), np.array([0.52, 0.1, 0.2]))
    assert (
        len(turns) == 7 and lengths(transform(np.array(turns), np.array([0.5, 0.1, 0])) - (0.5, 0.1, 0)).max() < 0.005
    )
    assert free_turns(cup, np.array([0.2, 0, 0.1])) == [] and free_turns(pan, np.zeros(3)) == []


@given(st.tuples(*[st.floats(-0.5, 0.5)] * 3), st.tuples(*[st.floats(-1.7, 1.7)] * 3))
def test_a_timed_way_keeps_its_ends_and_its_limits(place, turn):
    end, tip = pose_from(rotation_from(turn), place), np.array([0, 0, 0.2])
    poses, seconds = timed(curved(np.eye(4), end), tip, 0.2, 0.7)
    assert np.abs(poses[[0, -1]] - [np.eye(4), end]).max() < 0.003
    step = seconds / (len(poses) - 1)
    assert lengths(np.diff(transform(poses, np.array([0 * tip, tip])), axis=0)).max() <= 0.22 * step + 1e-9
    assert lengths(turns_between(poses)).max() <= 0.77 * step + 1e-9


def test_a_joints_limit_is_named(arm):
    arm, urdf = arm
    links = Links(urdf, "base_link", "tool0")
    poses = straight(arm.tool_to_world, np.array([0.1, 0.3, 0]))
    angles, frames = links.follow(poses, arm.angles.copy(), 0.05, 2.0)
    assert np.abs(frames[:, -1] @ links.tool_placement - poses).max() < 0.005
    links.guard.joints["upper"][0] = angles[:, 0].max() + 0.05
    with pytest.raises(NoPathError, match="shoulder_pan_joint would reach the end of its range"):
        links.follow(poses, arm.angles.copy(), 0.05, 2.0)


def test_links_meet_the_table_and_each_other(arm):
    arm, urdf = arm
    links, table = Links(urdf, "base_link", "tool0"), np.array([0, 0, 1.0, 0])
    outline = LinkGroup([solid for solid in links.solids if solid.joint > 1])
    home, down, folded = (
        links.frames_at(np.array(angles))[None]
        for angles in (arm.angles, (0, -0.2, 1.5, 0, 0, 0), (0, -1.5, 2.95, 0, 0, 0))
    )
    assert (outline.meets_table(home, table, 0.02), outline.meeting_pairs(home)) == ("", set())
    assert outline.meets_table(down, table, 0.02) and outline.meeting_pairs(folded)


@pytest.mark.parametrize("scheme", ["file://", "package://cube/"])
def test_a_links_mesh_keeps_its_margin_from_a_cloud(tmp_path, monkeypatch, scheme):
    corners = np.array(np.meshgrid(*[(-1, 1)] * 3, indexing="ij")).reshape(3, -1).T
    sides = ["1 2 4 3", "5 7 8 6", "1 5 6 2", "3 4 8 7", "1 3 7 5", "2 6 8 4"]
    file = tmp_path / "share/cube/cube.obj"
    file.parent.mkdir(parents=True)
    file.write_text("".join([*(f"v {x} {y} {z}\n" for x, y, z in corners), *(f"f {side}\n" for side in sides)]))
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    links = Links(ONE_JOINT.format(scheme + (str(file) if scheme == "file://" else file.name)), "base", "arm")
    frames, outline = links.frames_at(np.array([np.pi / 2]))[None], LinkGroup(links.solids)
    near, far = (Cloud(np.array([[9.0, 0, 0], [0, 0.6 + gap, 0]])) for gap in (0.015, 0.035))
    assert outline.meets_cloud(frames, near, 0.02) == ("arm", 1) and outline.meets_cloud(frames, far, 0.02) is None


def test_a_missing_mesh_is_refused():
    with pytest.raises(KvilError, match="collision shapes cannot be read"):
        Links(ONE_JOINT.format("package://absent/cube.stl"), "base", "arm")


def with_table_and_wall(urdf, folder):
    """As one mesh, whose convex hull would hold all that stands on the table."""
    corners = [(0, -1, 0), (1, -1, 0), (1, 1, 0), (0, 1, 0), (1, -1, 1), (1, 1, 1)]
    faces = ["1 2 3", "1 3 4", "2 5 6", "2 6 3"]
    (folder / "room.obj").write_text(
        "".join([*(f"v {x} {y} {z}\n" for x, y, z in corners), *(f"f {f}\n" for f in faces)])
    )
    room = f"""<link name="room"><collision><geometry><mesh filename="file://{folder}/room.obj"/></geometry></collision>
    </link><joint name="to_room" type="fixed"><parent link="base_link"/><child link="room"/></joint></robot>"""
    return urdf.replace("</robot>", room)


def test_fixed_shapes_of_the_urdf_are_obstacles_and_hide_none(arm, tmp_path):
    arm, urdf = arm
    links, settings = Links(with_table_and_wall(urdf, tmp_path), "base_link", "tool0"), ControlSettings()
    assert [solid.name for solid in links.solids] == [solid.name for solid in Links(urdf, "base_link", "tool0").solids]
    post = np.array([0.7, 0.3, 0.02]) + np.outer(np.linspace(0, 0.2, 30), (0, 0, 1))
    seen = Surroundings(0.0, np.array([0.7, 1.0, 0.5]), np.array([0, 0, 1.0, 0]), post, {})
    now = Situation(arm.tool_to_world, arm.angles.copy(), 0.0, seen)
    cell = Cell(links, now, mapped(links, settings, now), "", settings)
    burden = Clearances(0.0, None, cell.usual_needs(), cell.usual_needs(), 0.0)

    def objection(place):
        return cell.against_tool(pose_from(rotation_from([np.pi, 0, 0]), place)[None], burden)

    assert objection((0.7, 0.0, 0.2)) == "" and "something at (0.70, 0.30" in objection((0.7, 0.3, 0.3))
    assert "something at (1.00" in objection((0.95, 0.0, 0.5))


def test_a_load_that_would_meet_the_arms_own_links_is_named(arm):
    arm, urdf = arm
    links, settings, tool = Links(urdf, "base_link", "tool0"), ControlSettings(), arm.tool_to_world
    frames, tip = links.frames_at(arm.angles.copy()), transform(tool, np.array([0, 0, 0.16]))

    def objection(end):
        pole = np.linspace(tip, end, 200)
        seen = Surroundings(0.0, np.ones(3), NO_TABLE, np.zeros((0, 3)), {"pole": pole})
        cell = Cell(links, Situation(tool, arm.angles.copy()), SceneMap(seen), "pole", settings)
        return cell.against_own_load(frames[None], tool)

    assert objection(tip + (0.3, 0, 0)) == "" and objection(frames[2, :3, 3]).startswith("the pole would hit")


@given(st.floats(0.01, 0.05))
def test_points_cover_a_large_triangle_as_far_as_they_are_wanted(spacing):
    points = points_on(np.array([[(-50.0, -50, 0), (50, -50, 0), (0, 50, 0)]]), spacing, 0.3)
    places = np.random.default_rng(0).uniform(-0.17, 0.17, (50, 3)) * (1, 1, 0)
    assert lengths(points).max() < 0.3 and lengths(places[:, None] - points).min(1).max() < spacing


@pytest.mark.parametrize(("error", "left"), [(0.003, 0.003), (0.012, 0.0)])
def test_the_sight_of_the_arm_corrects_only_what_coarse_shapes_could_not_feign(error, left):
    box, eye = Solid.box("link", 0, np.array([0.2, 0.3, 0.25]), np.eye(4)), np.array([0.8, 0.7, 0.9])
    points = np.random.default_rng(0).uniform(-1, 1, (3, 200, 3))
    points[range(3), :, range(3)] = 1
    seen = (points * (0.1, 0.15, 0.125)).reshape(-1, 3) + (error, 0, 0)
    correction = calibration_correction([box], np.eye(4)[None], seen, eye)
    assert (transform(correction, seen) - seen).mean(0) + (error, 0, 0) == pytest.approx((left, 0, 0), abs=3e-4)


def test_the_distance_to_a_load_is_exact_between_its_points():
    points = np.array([[0, 0, 0], [0.05, 0, 0], [0, 0.03, 0.02]])
    gaps = Load("", points, 0.01).gaps(pose_from(None, [[0, 0, 0.1]]), points + (0.001, 0.002, 0.102))
    assert gaps == pytest.approx([0.003] * 3)
