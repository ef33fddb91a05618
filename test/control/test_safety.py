"""Faults injected between the controller and the MuJoCo arm."""

from dataclasses import replace

import numpy as np
import pytest
from support.arms import assert_within_limits
from support.rig import Rig, true_eyes

from kvil_ros import KvilError
from kvil_ros.control.controller import Mode
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.layout import stream
from kvil_ros.sim.objects import stick
from kvil_ros.sim.tasks import PAPER_TASKS
from kvil_ros.sim.tasks.judge import passed

LIMITS = ControlSettings()


def ready(task="pour", seed=0, slave=None, **settings):
    rig = Rig(HeldTrial(task, seed, slave), ControlSettings(prove_setup=False, **settings))
    rig.run(0.2)
    return rig


@pytest.fixture
def pour(true_skill):
    return true_skill("pour")


@pytest.fixture
def moving(pour):
    rig = ready()
    rig.start(pour)
    rig.run(0.9)
    assert speed(rig) > 0.05
    return rig


def speed(rig):
    return lengths(rig.trial.arm.state()[7:10])


def assert_held(rig, cause):
    """The arm stops within 2 cm, and stays there against a push."""
    assert rig.finish(3) == cause and rig.controller.mode is Mode.HOLDING
    where = rig.trial.arm.state()[:3]
    assert_within_limits(rig.run(0.5))
    rig.trial.arm.disturbance[2] = -15
    rig.run(0.5)
    assert speed(rig) < 0.003 and lengths(rig.trial.arm.state()[:3] - where) < 0.02


def assert_zero_force(rig, cause):
    wrenches = rig.run(LIMITS.state_timeout + 0.003)
    assert (rig.controller.mode, rig.controller.outcome.cause) == (Mode.ZERO_FORCE, cause)
    assert np.isfinite(wrenches).all() and not np.any(wrenches[-1])
    rig.wire = lambda state: state
    assert not np.any(rig.run(1))  # sound state alone restarts nothing


@pytest.mark.parametrize("task", PAPER_TASKS)
def test_one_set_of_gains_does_every_task(true_skill, task):
    rig = ready(task, 1, stick(stream("long"), 0.68) if task == "insert" else None)
    rig.start(true_skill(task))
    assert rig.finish() == "done" and passed(rig.trial.score())
    assert next(iter(rig.controller.outcome.errors.values())) < 0.0005


def test_nothing_is_commanded_before_fresh_state_and_a_goal(pour):
    rig = Rig(HeldTrial("pour", 0))
    rig.wire = lambda state: None
    assert rig.run(0.2) == [None] * 200
    with pytest.raises(KvilError, match="no arm state"):
        rig.start(pour)
    rig.wire = lambda state: state
    assert rig.run(0.2) == [None] * 200


def test_starting_again_after_the_arm_was_moved_gives_no_jump(moving, pour):
    moving.controller.stop("cancelled", "")
    moving.run(0.5)
    moving.trial.arm.disturbance[2] = 75  # a person lifts it, until the hold gives up
    moving.run(0.15)
    moving.trial.arm.disturbance[2] = moving.trial.arm.data.qvel[:] = 0  # and lets go, without throwing it
    wrenches = moving.run(1.5)
    where = moving.trial.arm.state()[:3]
    moving.start(pour)
    wrenches += moving.run(0.1)
    assert_within_limits(wrenches)
    assert lengths(wrenches[-100] - wrenches[-101]) < 0.1 and lengths(moving.trial.arm.state()[:3] - where) < 0.001
    assert moving.finish() == "done" and passed(moving.trial.score())


def test_starting_from_idle_ramps_up_from_zero_wherever_the_arm_is(moving, pour):
    moving.controller.release()
    moving.driver.take_wrench(np.zeros(6))
    moving.trial.arm.teleport(pose_from(None, (0, 0.05, 0.08)) @ moving.trial.arm.tool_to_world)
    moving.run(0.3)
    moving.start(pour)
    assert lengths(np.array(moving.run(0.02))).max() < 1


def test_a_blocked_arm_winds_nothing_up(moving):
    arm, wrenches = moving.trial.arm, []
    wall = arm.state()[:3]
    while moving.controller.mode is Mode.MOVING and len(wrenches) < 4000:
        arm.disturbance[:3] = 1e5 * (wall - arm.state()[:3]) - 500 * arm.state()[7:10]
        wrenches.append(moving.step())
        assert lengths(moving.controller.body["position"][0] - arm.state()[:3]) < LIMITS.max_lead + 0.0005
    assert moving.controller.outcome.cause == "blocked"
    assert_within_limits(wrenches)
    arm.disturbance[:] = 0
    assert max(moving.step() is None or speed(moving) for _ in range(1000)) < LIMITS.max_speed
    assert lengths(arm.state()[:3] - wall) < LIMITS.max_lead + 0.002


def test_the_speed_limit_and_the_speed_scale(pour):
    peaks = []
    for settings, scale in (({}, 1.0), ({}, 0.5), ({"max_speed": 0.04}, 1.0)):
        rig = ready(**settings)
        rig.start(pour, scale)
        peaks.append(max(rig.step() is None or speed(rig) for _ in range(4000)))
        assert rig.finish() == "done"
    assert peaks[0] < 1.15 * LIMITS.max_speed and peaks[1] < 0.65 * peaks[0] and peaks[2] < 1.25 * 0.04


@pytest.mark.parametrize(
    ("cause", "wire"),
    [
        ("stale_state", lambda state: None),
        ("invalid_state", lambda state: [np.nan, *state[1:]]),
        ("invalid_state", lambda state: [*state[:12], np.inf]),
        ("invalid_state", lambda state: [*state[:3], 0, 0, 0, 0, *state[7:]]),
        ("state_jump", lambda state: [state[0] + 0.03, *state[1:]]),
        ("state_jump", lambda state: [*state[:3], 0, 0, 0, 1, *state[7:]]),
    ],
)
def test_bad_state_gives_a_zero_wrench(moving, cause, wire):
    moving.wire = wire
    assert_zero_force(moving, cause)


@pytest.mark.parametrize("offset", [-5.0, 5.0])
def test_a_clock_jump_gives_a_zero_wrench(moving, offset):
    moving.clock_offset = offset
    assert_zero_force(moving, "clock_jump")


def test_a_rounding_error_in_the_clock_is_no_jump(moving):
    moving.controller.step(moving.trial.time - 0.001 - 1e-12)
    assert moving.controller.mode is Mode.MOVING


def test_a_stalled_loop_holds(moving):
    moving.clock_offset = 0.1
    assert_held(moving, "overrun")


def test_a_stop_request_holds(moving):
    moving.controller.stop("stopped", "")
    assert_held(moving, "stopped")


def changed(change):
    def eyes(trial):
        seen = true_eyes(trial)
        return replace(seen, points=change(seen.points))

    return eyes


def flipped(points):
    middle = points["cup"].mean(0)
    return points | {"cup": (points["cup"] - middle) @ rotation_from([0, 0, np.pi]) + middle}


@pytest.mark.parametrize(
    "eyes",
    [
        lambda trial: None,
        changed(lambda p: {"kettle": p["kettle"]}),
        changed(flipped),
        changed(lambda p: p | {"cup": np.nan * p["cup"]}),
    ],
)
def test_lost_or_unbelievable_perception_holds(pour, eyes):
    rig = ready()
    rig.start(pour, 0.5)
    rig.eyes = eyes
    assert_held(rig, "lost_perception")


def test_an_object_that_stays_behind_is_not_chased(pour):
    rig = ready()
    left_behind = rig.trial.true_points()["kettle"]
    rig.eyes = changed(lambda points: points | {"kettle": left_behind})
    rig.start(pour, 0.5)
    assert_held(rig, "dropped")


def test_a_second_goal_is_refused_and_the_first_goes_on(moving, pour):
    with pytest.raises(KvilError, match="another goal"):
        moving.start(pour)
    assert moving.finish() == "done"


def test_q_and_minus_q_are_one_orientation(pour):
    plain, flipping = ready(), ready()
    signs = iter(np.random.default_rng(0).choice([-1, 1], 10_000).tolist())
    flipping.wire = lambda state: [*state[:3], *(next(signs) * np.array(state[3:7])).tolist(), *state[7:]]
    for rig in (plain, flipping):
        rig.start(pour)
    np.testing.assert_allclose(flipping.run(1.5), plain.run(1.5), atol=1e-3)


def test_an_outstretched_arm_stays_bounded(pour):
    rig = ready(workspace_max=(2.0, 2.0, 2.0))
    rig.trial.cell.place("cup", pose_from(None, (0.8, 0, 0)) @ rig.trial.layout.master_to_world)
    rig.run(0.2)
    rig.start(pour)
    wrenches, joint_speeds = zip(*((rig.step(), np.abs(rig.trial.cell.data.qvel).max()) for _ in range(9000)))
    assert rig.controller.outcome.cause == "blocked"
    assert_within_limits(wrenches)
    assert max(joint_speeds) < 3.14 and max(joint_speeds[-200:]) < 0.05  # the UR5e's limit, and at rest


def shift_master(rig, offset, turn=0.0):
    name = rig.trial.task.master
    rig.trial.cell.place(
        name, pose_from(None, offset) @ rig.trial.cell.pose_of(name) @ pose_from(rotation_from([0, 0, turn]))
    )


def test_a_master_that_is_moved_out_of_the_workspace_stops_the_arm_at_its_edge(pour):
    rig = ready()
    edge = rig.trial.arm.state()[0] + 0.09
    rig.controller.configure(ControlSettings(workspace_max=(edge, 1.0, 1.0)))
    rig.start(pour)
    for _ in range(3):
        shift_master(rig, (0.07, 0, 0))
        rig.run(0.3)
    assert_held(rig, "workspace")
    assert rig.trial.arm.state()[0] < edge + 0.003


def test_a_held_arm_is_not_dragged_into_a_changed_workspace(moving):
    moving.controller.stop("stopped", "")
    moving.controller.configure(ControlSettings(workspace_min=(0.9, 0.0, 0.0)))
    assert_held(moving, "stopped")


@pytest.mark.parametrize("follow", [True, False])
def test_targets_follow_a_moved_master_and_a_slip_smoothly(pour, follow):
    rig = ready(follow_scene=follow)
    rig.start(pour)
    rig.run(0.8)
    shift_master(rig, (0.04, -0.05, 0), 0.25)
    rig.trial.arm.model.body("held").pos += (0.01, 0.012, 0)  # a slip in the gripper
    assert_within_limits(rig.run(1.5))
    assert rig.finish() == ("done" if follow else "missed")
    assert (next(iter(rig.trial.score().values()))[0] < 4) == follow


def test_an_image_is_matched_to_the_arm_at_its_stamp(moving):
    before = moving.controller.records["seen_offsets"].copy()
    moving.run(0.6)  # observations come 60 ms late, in which the arm moves about a centimetre
    np.testing.assert_array_equal(moving.controller.records["seen_offsets"], before)


@pytest.mark.parametrize(
    ("reason", "settings", "eyes"),
    [
        ("leave the workspace", {"workspace_min": (-1.0, 0.1, 0.0)}, true_eyes),
        ("would miss its", {"start_stiffness": 50.0}, true_eyes),
        ("unsure of the cup", {}, lambda trial: replace(true_eyes(trial), confidence={"cup": 0.3, "kettle": 1.0})),
        ("which way round the cup", {}, lambda trial: replace(true_eyes(trial), confidence={"cup": 0.25, "kettle": 1})),
        ("does not see the kettle", {}, changed(lambda points: {"cup": points["cup"]})),
        ("not in the gripper", {}, changed(lambda points: points | {"kettle": points["kettle"] + (0.5, 0, 0)})),
        ("not those that the skill", {}, changed(lambda points: points | {"cup": np.roll(points["cup"], 77, 0)})),
        ("no recent observation", {}, lambda trial: replace(true_eyes(trial), time=-5.0)),
    ],
)
def test_the_dry_run_refuses_with_the_reason(pour, reason, settings, eyes):
    rig = Rig(HeldTrial("pour", 0), ControlSettings(**settings), eyes)
    rig.run(0.2)
    with pytest.raises(KvilError, match=reason):
        rig.start(pour)
    assert rig.run(0.01) == [None] * 10


def test_the_dry_run_refuses_a_path_through_the_master(pour):
    rig = ready()
    behind = transform(rig.trial.layout.master_to_world, np.array([-0.12, 0, 0.05]))
    rig.trial.arm.teleport(
        pose_from(None, behind - rig.trial.true_points()["kettle"][239]) @ rig.trial.arm.tool_to_world
    )
    rig.trial.cell.model.opt.disableflags |= 16  # no contacts: the kettle starts inside the table
    rig.run(0.3)
    with pytest.raises(KvilError, match="would come within"):
        rig.start(pour)
