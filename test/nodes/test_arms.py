"""Every preset's nodes as processes, against the simulator's stand-in for its driver."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from controller_manager_msgs.srv import ListControllers
from geometry_msgs.msg import PoseStamped, WrenchStamped
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger
from support.ros import finish, in_thread, kvil_process, running, specs
from support.whole_tasks import pours_and_returns, stirs

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.geometry.fit import lengths
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.nodes.simulator.stand_ins import BRING_UPS
from kvil_ros.ros.plumbing.messages import object_message, points_of
from kvil_ros.ros.plumbing.parameters import ARMS
from kvil_ros.ros.plumbing.qos import LATCHED, NEWEST
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.skill.file import skill_to_bytes


@contextmanager
def cell(folder, skill, arm, namespace="", **parameters):
    """Yields a probe whose `execute` starts a goal. The cup is seen truly, and the kettle until the arm has left."""
    roles = ["controller", "watchdog", "simulator"]
    nodes = specs("sim", roles, {"simulator": {"image_rate": 0.0}, **parameters}, arm=arm, namespace=namespace)
    points = HeldTrial("pour", 0, robot=BRING_UPS[arm].robot).true_points()
    objects = [object_message(name, points[name], 1.0) for name in ("cup", "kettle")]
    seen = msg.Observation(objects=objects)
    seen.header.frame_id = BRING_UPS[arm].base_frame
    with running(folder, nodes) as (_, probe):
        skills = probe.node.create_publisher(msg.Skill, "kvil/skill", LATCHED)
        probe.load = lambda name, skill: skills.publish(msg.Skill(name=name, data=skill_to_bytes(skill)))
        probe.load("s", skill)
        eyes, probe.progress = probe.node.create_publisher(msg.Observation, "kvil/observation", 1), []

        def look(clock):
            if clock.clock.nanosec % 50_000_000 == 0:
                seen.header.stamp, seen.objects = clock.clock, seen.objects[: 1 if any(probe.progress) else 2]
                eyes.publish(seen)

        def execute(**options):
            probe.progress.clear()
            seen.objects = objects
            with kvil.Client(namespace, timeout=30) as client:
                return client.execute(on_progress=probe.progress.append, **options)

        probe.node.create_subscription(Clock, "/clock", look, NEWEST)
        probe.execute = lambda **options: in_thread(lambda: execute(**options))
        yield probe


def result_of(probe, outcome):
    probe.wait(lambda: outcome, 200)
    return outcome[0]


def set_on(probe, node, name, value):
    parameters = [Parameter(name, value=value).to_parameter_msg()]
    assert probe.call(SetParameters, f"{node}/set_parameters", 20, parameters=parameters).results[0].successful


def test_every_preset_has_a_stand_in():
    assert set(BRING_UPS) == set(ARMS) == set(graph.arguments("sim")["arm"].choices)


@pytest.mark.parametrize(
    "arm",
    [
        "fr3",
        *(pytest.param(arm, marks=pytest.mark.long) for arm in ARMS if arm not in ("fr3", "generic", "ur_position")),
    ],
)
def test_every_preset_pours(tmp_path, true_skill, arm):
    """`kvil demo` pours with the generic one, and the next test with ur_position."""
    with cell(tmp_path, true_skill("pour"), arm, namespace="NS_1") as probe:
        probe.wait(lambda: probe.status("controller") == "idle")
        result = result_of(probe, probe.execute())
        assert result.success, result
        score = probe.call(Trigger, "kvil/sim/score", 10)
        assert score.success, score.message


def test_a_stock_ur_is_taken_over_obeys_its_pendant_and_is_given_back(tmp_path, true_skill):
    driver = "forward_position_controller"
    with cell(tmp_path, true_skill("pour"), "ur_position") as probe:
        commands = probe.listen(Float64MultiArray, f"{driver}/commands", NEWEST)

        def active():
            listed = probe.call(ListControllers, "controller_manager/list_controllers", 20).controller
            return [one.name for one in listed if one.state == "active"]

        probe.wait(lambda: probe.status("controller") == "idle")
        set_on(probe, driver, "program_running", False)
        probe.wait(lambda: "play External Control" in probe.status("controller"))
        set_on(probe, driver, "program_running", True)
        assert active() == ["scaled_joint_trajectory_controller"] and not commands

        set_on(probe, driver, "speed_slider", 20.0)
        states, outcome = probe.listen(msg.ControlState, "kvil/state"), probe.execute()
        probe.wait(lambda: sum(state.mode == "moving" for state in states) > 5 or outcome)
        assert active() == [driver] and 0 < states[-1].progress < 0.08
        set_on(probe, driver, "protective_stop", True)
        result = result_of(probe, outcome)
        assert result.cause == "robot_stopped" and "protective stop" in result.message
        probe.pause(0.3)
        commands.clear()
        set_on(probe, driver, "speed_slider", 100.0)
        set_on(probe, driver, "protective_stop", False)
        probe.pause(0.3)
        assert not commands

        assert (result := result_of(probe, probe.execute())).success, result
        assert (score := probe.call(Trigger, "kvil/sim/score", 10)).success, score.message
        assert probe.call(Trigger, "kvil/release", 10).success
        probe.wait(lambda: active() == ["scaled_joint_trajectory_controller"])


@pytest.mark.long
def test_a_pour_with_its_way_back_and_then_a_stir(tmp_path):
    with cell(tmp_path, kvil.learn(pours_and_returns()), "generic", controller={"prove_setup": False}) as probe:
        states = probe.listen(msg.ControlState, "kvil/state")

        def spout(**options):
            states.clear()
            assert (result := result_of(probe, probe.execute(**options))).success, result
            return np.array([points_of(state.keypoints)[0] for state in states if state.keypoints])

        probe.wait(lambda: probe.status("controller") == "idle")
        path, cup = spout(), HeldTrial("pour", 0).true_points()["cup"]
        over_the_cup = lengths(path - path[lengths(path - path[0]).argmax()]) < 0.005
        assert lengths(path[-1] - path[0]) < 0.003 and over_the_cup.sum() >= 8  # ten states a second
        assert lengths(path[over_the_cup][0] - cup).min() < 0.05

        probe.load("stir", replace(kvil.learn(stirs()), doubts=["Made up."]))
        probe.pause(0.5)
        assert "failed its own check" in result_of(probe, probe.execute()).message
        path = spout(repeats=2, force=True)
        moving = path[:-1][lengths(np.diff(path, axis=0)) > 0.002]
        # States come by the wall's clock, so how many make a lap depends on the simulator's speed.
        last = moving[-20:, :2]
        centre = np.linalg.lstsq(np.c_[2 * last, np.ones(20)], (last**2).sum(1), rcond=None)[0][:2]
        off_the_circle = np.abs(lengths(moving[:, :2] - centre) - 0.022) > 0.004  # this cup is a tenth wider
        laps = moving[np.flatnonzero(off_the_circle)[-1] + 1 :, :2] - centre
        assert np.ptp(np.unwrap(np.arctan2(*laps.T))) > 2.8 * np.pi


@pytest.mark.long
def test_crisps_parameters_and_a_second_publisher_are_noticed(tmp_path, true_skill):
    with cell(tmp_path, true_skill("pour"), "fr3") as probe:
        probe.wait(lambda: probe.status("controller") == "idle")
        set_on(probe, "cartesian_impedance_controller", "end_effector_frame", "fr3_link8")
        probe.wait(lambda: "its end_effector_frame is 'fr3_link8'" in probe.status("controller"))
        report = finish(kvil_process("doctor"))[1]
        for line in ("'fr3_link8'", "driver: /cartesian_impedance_controller", "arm's state (Hz): 1000"):
            assert line in report
        set_on(probe, "cartesian_impedance_controller", "end_effector_frame", "fr3_hand_tcp")

        outcome = probe.execute()
        probe.wait(lambda: any(probe.progress) or outcome)
        probe.node.create_publisher(WrenchStamped, "target_wrench", 1)
        result = result_of(probe, outcome)
        assert result.cause == "wiring" and "also publishes /target_wrench" in result.message


def test_an_old_wrench_does_not_resume_when_the_driver_is_reactivated(tmp_path, true_skill):
    driver = "cartesian_force_controller"
    with cell(tmp_path, true_skill("pour"), "fzi_force", controller={"prove_setup": False}) as probe:
        poses = probe.listen(PoseStamped, f"{driver}/current_pose", NEWEST)
        probe.wait(lambda: probe.status("controller") == "idle")
        outcome = probe.execute()
        probe.wait(lambda: max(probe.progress, default=0) > 0.15 or outcome)
        set_on(probe, driver, "active", False)
        assert result_of(probe, outcome).cause == "stale_state"
        assert finish(kvil_process("release")) == (0, "Released.\n")
        poses.clear()
        set_on(probe, driver, "active", True)

        def elapsed():
            first, last = (pose.header.stamp for pose in (poses[0], poses[-1]))
            return last.sec - first.sec + 1e-9 * (last.nanosec - first.nanosec)

        probe.wait(lambda: poses and elapsed() > 1)
        places = [[getattr(pose.pose.position, axis) for axis in "xyz"] for pose in (poses[0], poses[-1])]
        assert np.linalg.norm(np.diff(places, axis=0)) < 0.015


def test_a_broken_way_to_the_driver_is_named(tmp_path):
    nodes = specs("robot", side="arm", arm="crisp", parameters={"watchdog": {"relay_from": "elsewhere"}})
    with running(tmp_path, nodes) as (_, probe):
        probe.wait(lambda: "listens to /elsewhere, which no controller publishes" in probe.status("watchdog"))
        probe.node.create_publisher(WrenchStamped, "elsewhere", 1)
        probe.listen(WrenchStamped, "NS_1/target_wrench", NEWEST)
        probe.wait(
            lambda: probe.status("watchdog") == "no driver subscribes to /target_wrench; one reads /NS_1/target_wrench"
        )
