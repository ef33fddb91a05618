"""Faults that begin after the driver check, in motion and while the arm is held."""

import numpy as np
import pytest
from support.arms import Mistaken, assert_within_limits, follow, rig_of, turned

from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import rotation_from

TURNED_ROUND = turned(rotation_from([0, 0, np.pi]))


def held(skill, preset="generic", **options):
    rig = rig_of(preset, prove_setup=False, **options)
    rig.start(skill)
    rig.run(0.5)
    rig.controller.stop("stopped", "")
    rig.run(0.5)
    return rig


def position(rig):
    return rig.trial.arm.state()[:3]


@pytest.mark.parametrize("mistake", [TURNED_ROUND, turned(rotation_from([np.pi / 2, 0, 0])), -np.eye(6)])
def test_a_driver_that_changes_in_motion_is_given_up_on(true_skill, mistake):
    rig = rig_of(driver=Mistaken, prove_setup=False)

    def change():
        rig.driver.mistake = mistake if rig.trial.time > 1.2 else np.eye(6)

    wrenches, strayed = follow(rig, true_skill("pour"), each_step=change)
    assert rig.controller.mode == "limp" and rig.controller.outcome.cause in ("runaway", "unstable")
    assert strayed < 0.03 and not rig.step().any()
    assert_within_limits(wrenches)


def test_an_arm_that_starts_to_shake_is_given_up_on(true_skill):
    rig = held(true_skill("pour"))
    arm, start = rig.trial.arm, position(rig)
    rig.driver, arm.disturbance[2] = Mistaken(arm, delay=35), 15
    rig.run(0.05)
    arm.disturbance[2] = 0
    rig.run(1.5)
    assert rig.controller.mode == "limp" and lengths(position(rig) - start) < 0.03


def test_holding_does_not_drive_the_arm_away(true_skill):
    rig = held(true_skill("pour"), driver=Mistaken)
    start, rig.driver.mistake = position(rig), TURNED_ROUND
    rig.trial.arm.disturbance[0] = 10
    rig.run(0.05)
    rig.trial.arm.disturbance[0] = 0
    rig.run(1.5)
    assert (rig.controller.mode, rig.controller.outcome.cause) == ("limp", "runaway")
    assert lengths(position(rig) - start) < 0.03


def test_a_bump_and_a_firm_push_are_resisted(true_skill):
    rig = held(true_skill("pour"))
    start = position(rig)
    for force, seconds in ((80, 0.01), (0, 0.3), (25, 0.5), (0, 0.3)):
        rig.trial.arm.disturbance[1] = force
        rig.run(seconds)
    assert rig.controller.mode == "holding" and lengths(position(rig) - start) < 0.002


def lead_away(rig, velocity):
    """As a strong hand does. Returns how far it got while the arm was held."""
    arm, start, began = rig.trial.arm, position(rig), rig.trial.time
    while rig.controller.mode == "holding" and rig.trial.time < began + 3:
        wanted = start + np.multiply(velocity, rig.trial.time - began)
        arm.disturbance[:3] = 3e4 * (wanted - position(rig)) - 300 * arm.state()[7:10]
        rig.step()
    return lengths(position(rig) - start)


def test_a_held_arm_that_is_led_away_slowly_goes_limp(true_skill):
    rig = held(true_skill("pour"))
    assert lead_away(rig, (0, 0, 0.02)) < 0.025 and rig.controller.outcome.cause == "drift"


def test_a_held_arm_that_leaves_the_workspace_goes_limp(true_skill):
    rig = held(true_skill("pour"))
    rig.controller.configure(ControlSettings(stiffness=1000.0, max_lead=0.05, workspace_max=(1, 1, position(rig)[2])))
    assert lead_away(rig, (0, 0, 0.02)) < 0.02 and rig.controller.outcome.cause == "workspace"


@pytest.mark.parametrize("load", [0.0, 1.0])
@pytest.mark.parametrize("stopped", [False, True])
def test_a_blocked_arm_eases_off_and_keeps_its_load(true_skill, load, stopped):
    rig = rig_of(prove_setup=False)
    arm, wall = rig.trial.arm, position(rig)[1] - 0.03
    arm.payload_error = load
    rig.start(true_skill("pour"))

    def press(until):
        while not until():
            depth = wall - position(rig)[1]
            arm.disturbance[1] = max(2e4 * depth - 200 * arm.state()[8], 0) * (depth > 0)
            rig.step()

    press(lambda: rig.controller.mode != "moving" or (stopped and arm.disturbance[1] > 35))
    assert arm.disturbance[1] > 30
    rig.controller.stop("stopped", "")
    height, end = position(rig)[2], rig.trial.time + 1.5
    press(lambda: rig.trial.time > end)
    assert (rig.controller.mode, rig.controller.outcome.cause) == ("holding", "stopped" if stopped else "blocked")
    assert arm.disturbance[1] < 8 and abs(position(rig)[2] - height) < 0.01


@pytest.mark.parametrize("preset", ["fzi_compliance", "ur"])
def test_a_load_on_a_compliant_arm_sags_it_once(true_skill, preset):
    rig = held(true_skill("pour"), preset)
    height, rig.trial.arm.disturbance[2] = position(rig)[2], -8
    rig.run(1.5)
    assert rig.controller.mode == "holding" and height - position(rig)[2] == pytest.approx(8 / 500, abs=0.002)


def test_a_drivers_stiff_spring_does_not_pull_harder_than_max_force(true_skill):
    rig = rig_of("ur", told={f"stiffness.trans_{axis}": 2500.0 for axis in "xyz"}, prove_setup=False)
    rig.driver.cycle = lambda: None  # blocked
    rig.start(true_skill("pour"))
    pulls = [rig.step() is None or 2500 * lengths(rig.driver.target[:3, 3] - position(rig)) for _ in range(3000)]
    assert max(pulls) == pytest.approx(rig.controller.settings.max_force, rel=0.02)


def test_a_state_that_comes_at_30_hz_is_refused(true_skill):
    rig, steps = rig_of(state_timeout=0.5), iter(range(10_000))
    rig.wire = lambda state: None if next(steps) % 33 else state
    rig.run(0.8)
    assert "only 30 times a second" in rig.controller.state_problem()


def test_a_frozen_state_with_new_stamps_is_stale(true_skill):
    rig = rig_of(prove_setup=False)
    rig.start(true_skill("pour"))
    rig.run(0.9)
    frozen = rig.trial.arm.state().tolist()
    rig.wire = lambda _: frozen
    assert not rig.run(0.035)[-1].any() and rig.controller.outcome.cause == "stale_state"
