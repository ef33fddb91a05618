"""Real node processes, and a node in the test's process to watch and feed them."""

import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import replace

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, TwistStamped
from rclpy.qos import QoSProfile

from kvil_ros import msg
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.bringup.runner import Runner
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.messages import object_message, stamp_of
from kvil_ros.ros.plumbing.qos import LATCHED
from kvil_ros.skill.file import skill_to_bytes

DEADLINE = 90.0
_threads = []


class Probe(Connection):
    def __init__(self, namespace=""):
        super().__init__("probe", namespace)
        self.diagnostics = self.listen(DiagnosticArray, "/diagnostics")

    def listen(self, kind, topic, qos=None):
        heard = []
        self.node.create_subscription(kind, topic, heard.append, qos or QoSProfile(depth=200))
        return heard

    def wait(self, condition, timeout=DEADLINE):
        assert self.spin_until(condition, timeout), [s.message for array in self.diagnostics[-6:] for s in array.status]

    def pause(self, seconds):
        self.spin_until(lambda: False, seconds)

    def status(self, role):
        """The node's latest diagnostic message."""
        return next(
            (s.message for array in self.diagnostics[::-1] for s in array.status if s.name.endswith(f"kvil_{role}")), ""
        )


def specs(file, roles=None, parameters=None, **arguments):
    chosen = [
        spec
        for spec in graph.nodes(file, {k: str(v) for k, v in arguments.items()})
        if roles is None or spec.role in roles
    ]
    return [replace(spec, parameters=spec.parameters | (parameters or {}).get(spec.role, {})) for spec in chosen]


@contextmanager
def running(folder, node_specs, deadline=400):
    """Yields the runner and a probe. Afterwards, no node may have left a traceback."""
    with (
        (folder / "nodes.log").open("a") as log,
        Runner(node_specs, log=log) as runner,
        closing(Probe(node_specs[0].namespace)) as probe,
    ):
        timer = threading.Timer(deadline, lambda: [process.kill() for process in runner.processes.values()])
        timer.start()
        try:
            yield runner, probe
        finally:
            timer.cancel()
    while _threads:  # one that is still inside rclpy at exit aborts the interpreter
        _threads.pop().join(DEADLINE)
    assert "Traceback" not in (folder / "nodes.log").read_text(), (folder / "nodes.log").read_text()


def kvil_process(*words, prefix=(), **options):
    command = [*prefix, sys.executable, "-m", "kvil_ros", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def finish(process, timeout=DEADLINE):
    """Its exit status and all that it printed."""
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    return process.returncode, output


def set_pose(pose, values):
    position, turn = pose.position, pose.orientation
    position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w = values


def in_thread(function):
    """Start `function`, and return a list that gets its result or its exception."""
    outcome = []

    def call():
        try:
            outcome.append(function())
        except Exception as error:
            outcome.append(error)

    _threads.append(threading.Thread(target=call, daemon=True))
    _threads[-1].start()
    return outcome


class StillWorld:
    """In real time and in a thread: the state of an arm that never moves, what perception would see, and a skill."""

    def __init__(self, trial, skill):
        self._connection = Connection("still_world")
        self.arm_frame = self.object_frame = "base_link"
        self.observing = True
        self.state, self._points, self._running = trial.arm.state().tolist(), trial.true_points(), True
        self.node = self._connection.node
        self.node.create_publisher(msg.Skill, "kvil/skill", LATCHED).publish(
            msg.Skill(name="skill", data=skill_to_bytes(skill))
        )
        self._poses, self._twists = (
            self.node.create_publisher(PoseStamped, "arm/pose", 1),
            self.node.create_publisher(TwistStamped, "arm/twist", 1),
        )
        self._observations = self.node.create_publisher(msg.Observation, "kvil/observation", 1)
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def publish_state(self, stamp):
        pose, twist = PoseStamped(), TwistStamped()
        pose.header.frame_id, pose.header.stamp = self.arm_frame, stamp
        twist.header = pose.header
        set_pose(pose.pose, self.state[:7])
        self._twists.publish(twist)
        self._poses.publish(pose)

    def _run(self):
        for tick in range(sys.maxsize):
            if not self._running:
                return
            stamp = stamp_of(time.time())
            self.publish_state(stamp)
            if self.observing and tick % 20 == 0:
                seen = msg.Observation(
                    objects=[object_message(name, points, 1.0) for name, points in self._points.items()]
                )
                seen.header.frame_id, seen.header.stamp = self.object_frame, stamp
                self._observations.publish(seen)
            time.sleep(0.004)

    def close(self):
        self._running = False
        self._thread.join()
        self._connection.close()
