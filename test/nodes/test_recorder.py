"""The recorder beside a real controller, whose arm stands still."""

import os
from contextlib import closing

import numpy as np
from rclpy.action import ActionClient
from sensor_msgs.msg import CompressedImage
from support.ros import StillWorld, in_thread, running, specs

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.action import Execute
from kvil_ros.documents.executions import load_execution
from kvil_ros.geometry.fit import lengths
from kvil_ros.ros.nodes.recorder.episode import Episode
from kvil_ros.sim.in_gripper import HeldTrial

CONTROLLER = {"state_timeout": 1.0, "perception_timeout": 5.0, "prove_setup": False, "require_watchdog": False}


def test_a_refusal_a_fault_and_a_killed_controller_each_leave_a_record(tmp_path, true_skill):
    def records():
        return sorted(tmp_path.glob("runs/[!.]*.run"), key=os.path.getmtime)  # a hidden one is still being written

    def snapshot():
        snapshots.publish(CompressedImage(header=states[-1].header, format="jpeg", data=b"a picture"))

    nodes = specs("robot", ["controller", "recorder"], {"controller": CONTROLLER}, skills=tmp_path)
    with (
        running(tmp_path, nodes) as (runner, probe),
        closing(StillWorld(HeldTrial("pour", 0), true_skill("pour"))),
        kvil.Client(timeout=30) as client,
    ):
        states = probe.listen(msg.ControlState, "kvil/state")
        snapshots = probe.node.create_publisher(CompressedImage, "kvil/snapshot", 1)
        probe.wait(lambda: probe.status("controller") == "idle" == probe.status("recorder") and states)
        probe.wait(lambda: snapshots.get_subscription_count() and probe.node.count_subscribers("kvil/outcome"))
        probe.pause(1)
        assert client.execute(speed_scale=2).cause == "refused"
        probe.wait(records)
        result = in_thread(lambda: client.execute(on_progress=lambda _: snapshot()))
        probe.wait(lambda: result and len(records()) == 2)

        goal = ActionClient(probe.node, Execute, "kvil/execute")
        probe.wait(goal.server_is_ready)
        goal.send_goal_async(Execute.Goal(speed_scale=0.1))
        probe.wait(lambda: [state.mode for state in states[-2:]] == ["moving"] * 2)
        runner.processes["controller"].kill()
        probe.wait(lambda: len(records()) == 3)
        goal.destroy()

    refused, blocked, killed = map(load_execution, records())
    assert [one.cause for one in (refused, blocked, killed)] == ["refused", "blocked", "silent"]
    assert "speed scale" in refused.message and set(refused.modes) == {"idle"} and not refused.wrench.any()
    assert (blocked.message, blocked.final_errors) == (result[0].message, result[0].errors)
    assert blocked.skill == killed.skill == "skill" and not blocked.simulated
    moving = np.array(blocked.modes) == "moving"
    assert blocked.time[0] < 0 == blocked.time[moving][0] and blocked.time[-1] > blocked.ended > 1
    assert 45 < lengths(blocked.wrench[:, :3]).max() < 50.01 and 0.009 < blocked.lead.max() < 0.0101
    assert np.nanmin(blocked.errors[moving, 0]) > 0.05 and np.isnan(blocked.errors[:, 2]).all()
    assert (blocked.confidence["cup"][moving] == 1).any()
    assert 3 <= len(blocked.images) <= 8 and blocked.images[0].tobytes() == b"a picture"


def test_of_a_long_execution_a_few_images_are_kept_from_start_to_end():
    episode = Episode(100.0, [], [])
    for time in np.arange(100, 701, 0.5):
        episode.add_image((time, b""))
    episode.outcome = msg.Outcome(cause="done")
    episode.outcome.header.stamp.sec = 699
    times = episode.record("", False, ("", "")).image_times
    assert times[-3:] == [598.5, 599, 600.5] and np.abs(times[:5] - np.arange(5) * 599 / 5).max() < 10
