"""Perception and the learner on one host, the controller and the arm on another, in network namespaces."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
from support.ros import finish, kvil_process

import kvil_ros as kvil
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.sim.teacher import demonstrations

HEAVY = ("torch", "mediapipe", "mujoco", "open3d", "cv2", "rosbags", "plotly")
# Waits until the arm is well on its way, says so, and prints how the goal ended and whether the arm then stands.
OPERATOR = """
import time, numpy as np, kvil_ros as kvil
from geometry_msgs.msg import TwistStamped
from kvil_ros.ros.clients.connection import Connection
with kvil.Client(timeout=60) as client:
    for _ in range(100):
        result = client.execute("pour", 0.3, on_progress=lambda share: share > 0.15 and print("moving", flush=True))
        if result.cause != "refused":
            break
        time.sleep(0.5)
watcher, twists = Connection("operator"), []
watcher.node.create_subscription(TwistStamped, "arm/twist", lambda message: twists.append(message.twist.linear), 1)
watcher.spin_until(lambda: len(twists) > 700, 30)
speed = np.linalg.norm([twists[-1].x, twists[-1].y, twists[-1].z])
print(result.cause, result.message, "still" if speed < 0.002 else "adrift")
"""


def ip(*words):
    subprocess.run(["ip", *words], check=True, timeout=20)


@pytest.fixture
def hosts():
    names = [f"kvil-{side}-{os.getpid()}" for side in ("desk", "arm")]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        pytest.skip("may not make network namespaces")
    with ExitStack() as cleanup:
        cleanup.callback(ip, "netns", "delete", names[0])
        ip("netns", "add", names[1])
        cleanup.callback(ip, "netns", "delete", names[1])
        ip("-n", names[0], "link", "add", "cable", "type", "veth", "peer", "name", "cable", "netns", names[1])
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", "cable")
            for link in ("lo", "cable"):
                ip("-n", name, "link", "set", link, "up")
            ip("-n", name, "route", "add", "224.0.0.0/4", "dev", "cable")
        yield names


def on(host):
    """Each host also gets its own /dev/shm, or DDS could bypass the cable."""
    return ["ip", "netns", "exec", host, "sh", "-c", 'mount -t tmpfs none /dev/shm && exec "$@"', "sh"]


@pytest.mark.long
def test_the_arm_gets_its_skill_over_the_network_and_holds_when_the_cable_is_cut(hosts, tmp_path, run):
    write_bag(demonstrations("pour", 1, 0)[0].frames(), tmp_path / "bag")
    run("learn", tmp_path / "bag", "--objects", "demo", "--only", "cup", "kettle", "-o", tmp_path / "skills/pour.kvil")
    assert kvil.load_skill(tmp_path / "skills/pour.kvil").master == "cup"
    (tmp_path / "absent").mkdir()
    for name in HEAVY:
        (tmp_path / f"absent/{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    (tmp_path / "p.yaml").write_text("/**:\n  ros__parameters:\n    state_timeout: 0.5\n    timeout: 0.1\n")
    network = os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"}
    bare = network | {"PYTHONPATH": str(tmp_path / "absent")}
    network["FASTDDS_BUILTIN_TRANSPORTS"] = "UDPv4"  # the arm's nodes must choose that themselves
    desk, arm = hosts
    common = ["launch", "robot", "use_sim_time:=true", f"params:={tmp_path}/p.yaml"]
    processes = [
        kvil_process(
            *common,
            "side:=workstation",
            "model:=demo",
            "objects:=cup,kettle",
            f"skills:={tmp_path}/skills",
            prefix=on(desk),
            env=network,
        ),
        kvil_process(*common, "side:=arm", prefix=on(arm), env=bare),
        kvil_process("node", "simulator", prefix=on(arm), env=network),
    ]
    operator = subprocess.Popen(
        [*on(arm), "timeout", "200", sys.executable, "-c", OPERATOR], stdout=subprocess.PIPE, text=True, env=bare
    )
    try:
        assert operator.stdout.readline() == "moving\n"
        nodes = psutil.Process(processes[1].pid).children()
        assert len(nodes) == 2 and not any("/dev/shm/fast" in m.path for node in nodes for m in node.memory_maps())
        ip("-n", desk, "link", "set", "cable", "down")
        last = operator.stdout.read().splitlines()[-1]
    finally:
        operator.kill()
        for process in processes:
            process.send_signal(signal.SIGINT)
        outputs = [finish(process)[1] for process in processes]
    assert last.startswith("lost_perception") and last.endswith("still"), (last, outputs)
    assert "Traceback" not in "".join(outputs)
