"""The controller and its watchdog as processes, beside an arm that stands still and beside the simulated one."""

import os
import signal
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from action_msgs.msg import GoalStatusArray
from geometry_msgs.msg import PoseStamped, TwistStamped, Wrench, WrenchStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.srv import DescribeParameters, SetParameters
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import String
from support.ros import DEADLINE, Probe, StillWorld, finish, in_thread, kvil_process, running, specs

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.geometry.tree import seconds
from kvil_ros.ros.plumbing.messages import object_message
from kvil_ros.ros.plumbing.qos import LATCHED, NEWEST
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.urdf import joint_names, urdf_of
from kvil_ros.skill.file import skill_to_bytes

# The test's own threads are the arm here, and DDS may stall as clients join. The blocked arm must not end the goal.
PATIENT = {"state_timeout": 1.0, "blocked_timeout": 60.0, "perception_timeout": 5.0, "prove_setup": False}
needs_real_time = pytest.mark.skipif(
    subprocess.run(["chrt", "--fifo", "41", "true"], capture_output=True).returncode != 0,
    reason="needs the right to real-time priority",
)


@contextmanager
def controller(folder, skill, world=StillWorld, arm="generic", topic="arm/wrench", **parameters):
    nodes = specs(
        "robot", side="arm", arm=arm, parameters={"controller": PATIENT | parameters, "watchdog": {"timeout": 0.9}}
    )
    with running(folder, nodes) as (runner, probe), closing(world(HeldTrial("pour", 0), skill)) as still:
        probe.wrenches = probe.listen(WrenchStamped, topic, NEWEST)
        probe.wait(lambda: probe.status("controller") == "idle" and probe.status("watchdog"))
        yield runner, probe, still


def execute(**options):
    def call():
        with kvil.Client(timeout=30) as client:
            return client.execute(**options)

    return in_thread(call)


def pulling(probe):
    return probe.wrenches and probe.wrenches[-1].wrench != Wrench()


def ends(probe, result, cause):
    probe.wait(lambda: result)
    assert result[0].cause == cause and not result[0].success, result
    probe.wait(lambda: probe.status("controller").startswith(cause))
    return result[0]


def started(probe):
    progress = []
    result = execute(on_progress=progress.append)
    probe.wait(lambda: (progress and pulling(probe)) or result)
    assert not result, result
    return result


def test_every_end_of_a_goal_has_its_cause_in_the_result_and_in_diagnostics(tmp_path, true_skill):
    with controller(tmp_path, true_skill("pour")) as (_, probe, world):
        targets = probe.listen(PoseStamped, "kvil/target_pose", NEWEST)
        assert "speed scale" in ends(probe, execute(speed_scale=2), "refused").message
        assert not probe.wrenches

        result = started(probe)
        ends(probe, execute(), "busy")
        assert not result and targets[-1].pose.position.x == pytest.approx(world.state[0], abs=0.011)
        assert finish(kvil_process("stop")) == (0, "Stopped.\n")
        assert len(ends(probe, result, "stopped").errors) == 2

        def interrupt(_):
            raise RuntimeError("as by Ctrl-C")

        execute(on_progress=interrupt)
        probe.wait(lambda: probe.status("controller").startswith("cancelled"))
        assert pulling(probe)  # held
        with kvil.Client(timeout=30) as client:
            assert client.release() == "Released."
            probe.wait(lambda: not pulling(probe))
            assert client.release() == "The arm was not held."

        result, world.object_frame = started(probe), "camera"
        ends(probe, result, "wrong_frame")
        assert "transform is missing" in ends(probe, execute(), "refused").message
        world.object_frame = "base_link"

        probe.pause(0.5)
        result, world.arm_frame = started(probe), "world"
        ends(probe, result, "wrong_frame")
        probe.wait(lambda: not pulling(probe))
        world.arm_frame = "base_link"

        probe.pause(0.5)
        result, world.state[0] = started(probe), np.nan
        ends(probe, result, "invalid_state")
        probe.wait(lambda: not pulling(probe))


def test_a_driver_whose_force_sensor_is_not_connected_is_refused(tmp_path, true_skill):
    with controller(tmp_path, true_skill("pour")) as (_, probe, _):
        probe.listen(WrenchStamped, "~/ft_sensor_wrench")
        probe.wait(lambda: "ft_sensor_wrench, so it would not feel a contact" in probe.status("controller"))
        probe.node.create_publisher(WrenchStamped, "~/ft_sensor_wrench", 1)
        probe.wait(lambda: probe.status("controller") == "idle")


def test_lifecycle_and_parameters(tmp_path, true_skill):
    with controller(tmp_path, true_skill("pour")) as (_, probe, _):

        def change(name, value):
            return probe.call(
                SetParameters,
                "kvil_controller/set_parameters",
                10,
                parameters=[Parameter(name, value=value).to_parameter_msg()],
            ).results[0]

        assert change("max_force", 2).successful
        for name, value in (
            ("max_force", 1e4),
            ("max_force", 10_000),
            ("max_force", "much"),
            ("workspace_min", [0.0]),
            ("wrench_topic", "other"),
        ):
            assert not change(name, value).successful
        described = probe.call(
            DescribeParameters, "kvil_controller/describe_parameters", 10, names=["max_speed"]
        ).descriptors[0]
        assert "m/s" in described.description and described.floating_point_range[0].to_value == 1

        result = started(probe)
        assert "while a goal runs" in change("max_force", 40.0).reason
        probe.pause(1)
        force = probe.wrenches[-1].wrench.force
        assert np.linalg.norm([force.x, force.y, force.z]) == pytest.approx(2)
        assert probe.call(
            ChangeState, "kvil_controller/change_state", 10, transition=Transition(id=Transition.TRANSITION_DEACTIVATE)
        ).success
        ends(probe, result, "deactivated")
        probe.wait(lambda: not pulling(probe))
        assert "not active" in ends(probe, execute(), "refused").message


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL, signal.SIGSTOP])
def test_the_last_wrench_is_zero_however_the_controller_ends(tmp_path, true_skill, how):
    with controller(tmp_path, true_skill("pour")) as (runner, probe, _):
        result = started(probe)
        if how == signal.SIGINT:  # then it must do so itself
            runner.processes["watchdog"].kill()
        runner.processes["controller"].send_signal(how)
        probe.wait(lambda: not pulling(probe), 5)
        if how == signal.SIGSTOP:
            probe.wait(lambda: "fell silent" in probe.status("watchdog"))
            probe.pause(1.5)
            runner.processes["controller"].send_signal(signal.SIGCONT)
            ends(probe, result, "clock_jump")
        probe.pause(0.5)
        assert not pulling(probe)


def test_faults_in_mid_motion_of_the_simulated_arm(tmp_path, true_skill):
    nodes = specs(
        "sim",
        ["controller", "watchdog", "simulator"],
        {"simulator": {"image_rate": 0.0, "task": "press"}, "controller": {"prove_setup": False}},
    )
    with running(tmp_path, nodes) as (runner, probe):
        probe.wrenches = probe.listen(WrenchStamped, "arm/wrench", NEWEST)
        twists, eyes = (
            probe.listen(TwistStamped, "arm/twist", NEWEST),
            probe.node.create_publisher(msg.Observation, "kvil/observation", 1),
        )
        probe.node.create_publisher(msg.Skill, "kvil/skill", LATCHED).publish(
            msg.Skill(name="s", data=skill_to_bytes(true_skill("press")))
        )
        seen = msg.Observation(objects=[object_message("kettle", HeldTrial("press", 0).true_points()["kettle"], 1.0)])
        seen.header.frame_id = "base_link"

        def look(clock):
            seen.header.stamp = clock.clock
            eyes.publish(seen)

        def speed():
            return np.linalg.norm([getattr(twists[-1].twist.linear, axis) for axis in "xyz"])

        def in_motion():
            result = execute(speed_scale=0.1)
            probe.wait(lambda: speed() > 0.004 or result)
            assert not result, result
            return result

        probe.node.create_subscription(Clock, "/clock", look, NEWEST)
        probe.wait(lambda: twists and probe.status("controller") == "idle" and probe.status("watchdog"))
        result = in_motion()
        ends(probe, execute(), "busy")
        seen.header.frame_id = "camera"
        ends(probe, result, "wrong_frame")
        seen.header.frame_id = "base_link"
        probe.pause(1)
        probe.wait(lambda: speed() < 0.0005 and pulling(probe))

        in_motion()
        runner.processes["controller"].kill()
        probe.wait(lambda: not pulling(probe) and "fell silent" in probe.status("watchdog"))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP])
def test_no_goal_is_taken_without_a_watchdog(tmp_path, true_skill, how):
    with controller(tmp_path, true_skill("pour")) as (runner, probe, _):
        watchdog = runner.processes["watchdog"]
        watchdog.send_signal(how)
        probe.wait(lambda: probe.status("controller") == "no watchdog runs")
        assert "no watchdog" in ends(probe, execute(), "refused").message
        assert how != signal.SIGTERM or watchdog.wait(30) == 0
        watchdog.kill()


def test_a_goal_waits_for_inputs_that_are_still_arriving_and_can_be_stopped_meanwhile(tmp_path, true_skill):
    with controller(tmp_path, true_skill("pour")) as (runner, probe, world), kvil.Client(timeout=30) as client:
        statuses = probe.listen(GoalStatusArray, "kvil/run/_action/status", LATCHED)

        def waiting_goal(count):
            result = execute()
            probe.wait(lambda: statuses and len(statuses[-1].status_list) == count)
            probe.pause(0.5)
            assert not result and not probe.wrenches
            return result

        world.observing = False
        runner.processes["watchdog"].send_signal(signal.SIGSTOP)
        probe.wait(lambda: probe.status("controller") == "no watchdog runs")
        probe.pause(PATIENT["perception_timeout"] - 2)
        result = waiting_goal(1)
        client.stop()
        ends(probe, result, "stopped")

        result = waiting_goal(2)
        runner.processes["watchdog"].send_signal(signal.SIGCONT)
        probe.pause(1.0)
        assert not result and not probe.wrenches
        world.observing = True
        probe.wait(lambda: pulling(probe) or result)
        assert not result, result


class JointWorld(StillWorld):
    def __init__(self, trial, skill):
        self._joints = None
        super().__init__(trial, skill)
        self._message = JointState(
            name=joint_names(trial.cell.model), position=trial.cell.data.qpos.tolist(), velocity=[0.0] * 6
        )
        self.node.create_publisher(String, "/robot_description", LATCHED).publish(
            String(data=urdf_of(trial.cell.model, trial.arm.robot))
        )
        self._joints = self.node.create_publisher(JointState, "/joint_states", 1)

    def publish_state(self, stamp):
        if self._joints:
            self._message.header.stamp = stamp
            self._joints.publish(self._message)


def test_crisp_gets_one_publisher_with_state_from_joints(tmp_path, true_skill):
    with controller(tmp_path, true_skill("pour"), JointWorld, "crisp", "/target_wrench", wrench_frame="tool") as (
        runner,
        probe,
        _,
    ):
        started(probe)
        assert probe.node.count_publishers("/target_wrench") == 1
        probe.wait(lambda: seconds(probe.wrenches[-1].header.stamp) > seconds(probe.wrenches[0].header.stamp))
        runner.processes["controller"].kill()
        probe.wait(lambda: not pulling(probe), 5)


@needs_real_time
def test_the_loop_goes_before_its_helpers_and_the_watchdog_before_both(tmp_path, true_skill):
    with controller(tmp_path, true_skill("pour")) as (runner, probe, _):
        started(probe)
        loop, watchdog = (runner.processes[role].pid for role in ("controller", "watchdog"))
        others = [int(thread.name) for thread in Path(f"/proc/{loop}/task").iterdir() if thread.name != str(loop)]
        assert [os.sched_getparam(thread).sched_priority for thread in (loop, watchdog)] == [40, 41]
        assert {os.sched_getparam(thread).sched_priority for thread in others} == {39}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give up a capability")
def test_without_that_right_the_controller_warns_and_runs():
    process = kvil_process(
        "node", "controller", prefix=("setpriv", "--bounding-set=-sys_nice", "prlimit", "--rtprio=0")
    )
    with closing(Probe()) as probe:
        probe.spin_until(lambda: probe.status("controller"), DEADLINE)
        process.terminate()
        status, output = finish(process)
        assert status == 0 and "may not use real-time priority 40" in output and "forces shared memory" in output
        assert ("scheduler", "ordinary") in [(v.key, v.value) for v in probe.diagnostics[-1].status[0].values]
