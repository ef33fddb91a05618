"""The control step and the controller's node.

python benchmarks/control.py step                  beside the same step in plain NumPy
python benchmarks/control.py loop [--ordinary]     in real time, beside a loop that only publishes
python benchmarks/control.py loop --positions      the same for arm:=position, on joint states at 500 Hz
python benchmarks/control.py watchdog              how soon zero follows a killed or frozen controller
python benchmarks/control.py stop                  how soon `kvil stop` is answered, and whether it disturbs the loop
"""

import argparse
import ctypes
import gc
import multiprocessing
import os
import select
import shutil
import signal
import subprocess
import sys
import time
import timeit
from array import array
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

import numpy as np
import psutil
from geometry_msgs.msg import PoseStamped, TwistStamped, WrenchStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String
from support.rig import Rig

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.control import law
from kvil_ros.control.kinematics import Kinematics
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.rigid import invert, pose_from_quaternion, transform
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.bringup.runner import Runner, private_network
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.dds import avoid_shared_memory
from kvil_ros.ros.plumbing.messages import object_message, stamp_of
from kvil_ros.ros.plumbing.parameters import ControllerParameters
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take
from kvil_ros.ros.plumbing.scheduling import wake_on_time
from kvil_ros.ros.plumbing.wire import Stamped
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.teacher import demonstrations
from kvil_ros.sim.urdf import joint_names, urdf_of
from kvil_ros.skill.file import skill_to_bytes

EVERY = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
CONTROLLER, FLOOR = "arm/wrench", "floor/wrench"
DRIVER_PRIORITY = 50  # that of ros2_control
CLONE_NEWNET = 0x40000000
SIX, SEVEN = Stamped(6, "base_link"), Stamped(7, "base_link")


def arm_nodes(preset: str = "generic") -> list[graph.NodeSpec]:
    """The ideal arm below has no dynamics for the driver check to find."""
    controller, watchdog = graph.nodes("robot", {"side": "arm", "arm": preset})
    return [replace(controller, parameters=controller.parameters | {"prove_setup": False}), watchdog]


def curved_skill() -> kvil.Skill:
    return kvil.learn([shown.true_tracks() for shown in demonstrations("pour", 11, 0)])


def step(_: argparse.Namespace) -> None:
    skill, rig = curved_skill(), Rig(HeldTrial("pour", 0, robot="fr3"), ControlSettings(prove_setup=False))
    rig.run(0.2)
    rig.start(skill, 0.02)
    controller, constraints = rig.controller, skill.stages["kettle"][-1].constraints
    record, state, density = controller.records[0], controller.state, constraints[1].density
    virtual, speeds = state[:7].copy(), np.zeros(6)

    def plain() -> np.ndarray:
        """Keypoint forces, admittance and impedance, with no limits and no checks."""
        tool, frame = Rotation.from_quat(state[3:7]), Rotation.from_quat(record["frame"][3:])
        levers = tool.apply(record["offsets"][:2])
        local = frame.inv().apply(state[:3] + levers - record["frame"][:3])
        curve = constraints[1].manifold.grid[:, 0]
        foot = curve[np.linalg.norm(curve - local[1], axis=1).argmin()]
        kernels = np.exp(-0.5 * ((density.targets - foot) ** 2).sum(1) / density.bandwidth**2)
        attractors = np.array(
            [record["paths"][0, 100], foot + record["paths"][1, 100] + kernels @ (density.targets - foot)]
        )
        forces = 256 * frame.apply(attractors - local) - 32 * (speeds[:3] + np.cross(speeds[3:], levers))
        speeds[:] += 1e-9 * np.r_[forces.sum(0), np.cross(levers - levers.mean(0), forces).sum(0)]
        turned = Rotation.from_rotvec(0.001 * speeds[3:]) * Rotation.from_quat(virtual[3:])
        virtual[:] = np.r_[virtual[:3] + 0.001 * speeds[:3], turned.as_quat()]
        return 5000 * np.r_[virtual[:3] - state[:3], (turned * tool.inv()).as_rotvec()] + 340 * (speeds - state[7:])

    clock, values = iter(rig.trial.time + 1e-6 * np.arange(10**5)), state.tolist()

    def checked() -> None:
        now = float(next(clock))
        controller.sense(now, values)
        controller.step(now)

    arm = rig.trial.arm
    kinematics = Kinematics(urdf_of(arm.model, arm.robot), "base_link", "tool0")
    message = joint_names(arm.model), array("d", arm.data.qpos), array("d", arm.data.qvel)

    def from_joints() -> None:
        now = float(next(clock))
        controller.sense(now, kinematics.state(*message))
        controller.step(now)

    def microseconds(function) -> float:
        return 1e6 * min(timeit.repeat(function, number=2000, repeat=10)) / 2000

    compiled = len(law.step.signatures)
    ours, baseline = microseconds(checked), microseconds(plain)
    controller.joints, kinematics.guard._POSTURE_PERIOD = kinematics.guard, 20e-6  # every 20 steps, as at 1 kHz
    with_joints = microseconds(from_joints)
    assert controller.mode == "moving" and len(law.step.signatures) == compiled
    print(
        f"{[c.type for c in constraints]}: {ours:.1f} us a step with all checks; "
        f"plain NumPy {baseline:.0f} us ({baseline / ours:.0f}x). "
        f"From seven joints, with their limits: {with_joints:.1f} us"
    )


def pace(duration: float):
    """Yields once a millisecond."""
    deadline = time.monotonic()
    for _ in range(round(1000 * duration)):
        deadline = max(deadline + 0.001, time.monotonic() - 0.005)
        time.sleep(max(deadline - time.monotonic(), 0))
        yield


def only_publish(duration: float, priority: int) -> None:
    node = Connection("floor").node
    publisher, message = node.create_publisher(WrenchStamped, FLOOR, 1), WrenchStamped()
    gc.freeze()
    print(f"  both loops' scheduler: {wake_on_time(node, priority)}", flush=True)
    for _ in pace(duration):
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(time.time_ns(), 10**9)
        publisher.publish(message)


def execute(speed_scale: float) -> None:
    with kvil.Client(timeout=60) as client:
        try:
            result = client.execute(speed_scale=speed_scale)
            print(f"  the goal ended: {result.cause}: {result.message}")
        except kvil.KvilError:
            pass  # the controller was killed


class IdealArm:
    """Publishes state at 1 kHz and observations at 30 Hz. It is always where the last virtual pose was."""

    def __init__(self, connection: Connection, priority: int = DRIVER_PRIORITY) -> None:
        node, trial = connection.node, HeldTrial("pour", 0)
        self._poses = node.create_publisher(PoseStamped, "arm/pose", 1)
        self._twists = node.create_publisher(TwistStamped, "arm/twist", 1)
        self._observations = node.create_publisher(msg.Observation, "kvil/observation", 1)
        self._targets = polled(node, PoseStamped, "kvil/target_pose", raw=True)
        self._wrenches = {topic: polled(node, WrenchStamped, topic, EVERY, raw=True) for topic in (CONTROLLER, FLOOR)}
        node.create_publisher(msg.Skill, "kvil/skill", LATCHED).publish(
            msg.Skill(name="s", data=skill_to_bytes(curved_skill()))
        )
        self._seen = msg.Observation(
            objects=[object_message(name, points, 1) for name, points in trial.true_points().items()]
        )
        self._seen.header.frame_id = "base_link"
        self._start = trial.arm.state()[:7].tolist()
        self._held = transform(invert(trial.arm.tool_to_world), trial.true_points()["kettle"])
        self.reset()
        gc.freeze()
        wake_on_time(node, priority)
        os.sched_setscheduler(0, os.sched_getscheduler(0) | os.SCHED_RESET_ON_FORK, os.sched_getparam(0))

    def reset(self) -> None:
        take(self._targets)
        self._pose = self._start

    def _cycle(self, tick: int, now: float):
        if target := take(self._targets):
            self._pose = SEVEN.unpack(target)[2]
        self._twists.publish(SIX.pack(now, [0.0] * 6))
        self._poses.publish(SEVEN.pack(now, self._pose))
        return ()

    def run(self, duration: float):
        """Yields the topic, the stamp and the six numbers of each wrench as it arrives."""
        for tick, _ in enumerate(pace(duration)):
            now = time.time()
            yield from self._cycle(tick, now)
            if tick % 33 == 0:
                kettle = transform(pose_from_quaternion(self._pose[:3], self._pose[3:]), self._held)
                self._seen.header.stamp, self._seen.objects[1] = stamp_of(now), object_message("kettle", kettle, 1)
                self._observations.publish(self._seen)
            for topic, subscription in self._wrenches.items():
                while message := take(subscription):
                    stamp, _, wrench = SIX.unpack(message)
                    yield topic, stamp, wrench


class StiffArm(IdealArm):
    """Its joints are always where the last command was. A command has no stamp, so that of DDS stands for it."""

    def __init__(self, connection: Connection, priority: int = DRIVER_PRIORITY) -> None:
        node, arm = connection.node, HeldTrial("pour", 0).arm
        urdf, self._connection = urdf_of(arm.model, arm.robot), connection
        self._kinematics = Kinematics(urdf, "base_link", "tool0")
        self._joints = JointState(name=joint_names(arm.model), position=arm.angles.tolist(), velocity=[0.0] * 6)
        node.declare_parameter("joints", self._joints.name)
        node.create_publisher(String, "robot_description", LATCHED).publish(String(data=urdf))
        self._states = node.create_publisher(JointState, "joint_states", 1)
        self._forces = node.create_publisher(WrenchStamped, "force_torque_sensor_broadcaster/wrench", 1)
        self._commands = polled(node, Float64MultiArray, "forward_position_controller/commands", EVERY)
        self._is_commanded = False
        super().__init__(connection, priority)

    def _cycle(self, tick: int, now: float):
        while taken := self._commands.handle.take_message(Float64MultiArray, False):
            self._joints.position, self._is_commanded = taken[0].data, True
            yield CONTROLLER, 1e-9 * taken[1]["source_timestamp"], taken[0].data
        if tick % 2 == 0:
            self._joints.header.stamp = stamp_of(now)
            self._forces.publish(SIX.pack(now, [0.0] * 6))
            self._states.publish(self._joints)
        if tick % 33 == 0:
            self._pose = self._kinematics.state(self._joints.name, self._joints.position, self._joints.velocity)[:7]
        elif tick % 33 == 16 and not self._is_commanded:  # the controller asks for the order of the joints
            self._connection.spin_until(lambda: False, 1e-4)


def started(function, *arguments) -> multiprocessing.Process:
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments, daemon=True)
    process.start()
    return process


def measure(arm: IdealArm, pids: dict[str, int], duration: float) -> dict[str, float]:
    """Print the figures of the sender on each topic, by the stamps that it sets. Returns their p99 periods."""
    for awaited in pids:
        next(stamp for topic, stamp, _ in arm.run(60) if topic == awaited)
    list(arm.run(3))
    processes, stamps, p99 = {topic: psutil.Process(pid) for topic, pid in pids.items()}, defaultdict(list), {}
    for process in processes.values():
        process.cpu_percent()
    psutil.cpu_times_percent()
    for topic, stamp, _ in arm.run(duration):
        stamps[topic].append(stamp)
    stolen = psutil.cpu_times_percent().steal
    for topic, process in processes.items():
        periods = 1000 * np.diff(stamps[topic])
        p99[topic] = np.percentile(periods, 99)
        print(
            f"  {'the controller' if topic == CONTROLLER else 'only publishing'}: {1000 / periods.mean():.1f} Hz, "
            f"p99 {p99[topic]:.3f} ms, longest {periods.max():.1f} ms, {process.cpu_percent():.0f}% of a core"
        )
    print(f"  a virtual machine's host took {stolen:.1f}% of the time")
    return p99


def loop(options: argparse.Namespace) -> None:
    """The plain loop runs on beside the controller, since a shared computer's noise changes within seconds."""
    priority, specs = (
        ControllerParameters().realtime_priority,
        arm_nodes("position" if options.positions else "generic"),
    )
    if options.ordinary:
        priority, specs = 0, [replace(s, parameters=s.parameters | {"realtime_priority": 0}) for s in specs]
    with closing(Connection("arm")) as connection:
        arm = (StiffArm if options.positions else IdealArm)(connection, priority and DRIVER_PRIORITY)
        floor = started(only_publish, 2 * options.seconds + 150, priority)
        print("Alone:")
        alone = measure(arm, {FLOOR: floor.pid}, options.seconds)
        with Runner(specs) as runner:
            client = started(execute, 2 / (options.seconds + 10))
            print("Together, with the watchdog and a goal:")
            both = measure(arm, {CONTROLLER: runner.processes["controller"].pid, FLOOR: floor.pid}, options.seconds)
            assert client.is_alive(), "the goal ended early"
            client.terminate()
        floor.terminate()
    print(
        f"The controller's p99 is {both[CONTROLLER] / alone[FLOOR]:.2f} times the plain loop's alone, "
        f"and {both[CONTROLLER] / both[FLOOR]:.2f} times the plain loop's beside it."
    )


def watchdog(_: argparse.Namespace) -> None:
    with closing(Connection("arm")) as connection:
        arm = IdealArm(connection)
        for how in (signal.SIGKILL, signal.SIGSTOP):
            delays = []
            for _ in range(3):
                arm.reset()
                with Runner(arm_nodes(), log=open(os.devnull, "w")) as runner:  # noqa: PTH123
                    client = started(execute, 0.5)
                    next(arm.run(60))
                    assert any(list(arm.run(1))[-1][2])
                    runner.processes["controller"].send_signal(how)
                    began = time.monotonic()
                    next(stamp for _, stamp, wrench in arm.run(2) if not any(wrench))
                    delays.append(1000 * (time.monotonic() - began))
                    client.terminate()
                    runner.processes["controller"].kill()
                list(arm.run(0.1))
            print(f"{how.name}: zero arrived after at most {max(delays):.0f} ms in {len(delays)} tries")


def stop(_: argparse.Namespace) -> None:
    with closing(Connection("arm")) as connection:
        arm, delays, stamps = IdealArm(connection), [], []
        with Runner(arm_nodes()):
            started(execute, 0.1)
            next(arm.run(60))
            for _ in range(20):
                command, began = [sys.executable, "-um", "kvil_ros", "stop"], time.monotonic()
                with subprocess.Popen(["timeout", "30", *command], stdout=subprocess.PIPE) as process:
                    while not select.select([process.stdout], [], [], 0)[0]:
                        stamps += [stamp for _, stamp, _ in arm.run(0.01)]
                    delays.append(time.monotonic() - began)
                    while process.poll() is None:
                        stamps += [stamp for _, stamp, _ in arm.run(0.01)]
                assert process.returncode == 0
    print(
        f"`kvil stop` was answered {np.median(delays):.2f} s after its start (median of {len(delays)}), and at most "
        f"{max(delays):.2f} s. The loop's longest period meanwhile: {1000 * np.diff(stamps).max():.0f} ms"
    )


def isolate() -> None:
    """As on a robot, over UDP, if this process may have a network of its own. Otherwise on the shared loopback."""
    os.environ.update(private_network()[0], OPENBLAS_NUM_THREADS="1")
    if shutil.which("ip") and ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0:
        for words in ("link set lo up multicast on", "route add 224.0.0.0/4 dev lo"):
            subprocess.run(["ip", *words.split()], check=True, timeout=20)
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SUBNET"
        avoid_shared_memory()
    else:
        print("Without a network namespace, Fast DDS uses shared memory, which can stall the loop.")


def main() -> None:
    parts = {"step": step, "loop": loop, "watchdog": watchdog, "stop": stop}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--ordinary", action="store_true", help="without real-time priority")
    parser.add_argument("--positions", action="store_true", help="loop: command joint positions, and no wrench")
    options = parser.parse_args()
    isolate()
    parts[options.part](options)


if __name__ == "__main__":
    main()
