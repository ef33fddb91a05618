"""A whole task through the nodes, and the link to each kind of gripper against a stand-in for its driver."""

import time
from contextlib import closing

import pytest
from control_msgs.action import GripperCommand, ParallelGripperCommand
from franka_msgs.action import Grasp, Move
from rclpy.action import ActionServer, GoalResponse
from sensor_msgs.msg import JointState
from std_msgs.msg import String
from std_srvs.srv import Trigger
from support.gripped_tasks import teach
from support.ros import Probe, finish, in_thread, kvil_process, running, specs

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.common.settings import fields_of
from kvil_ros.control.controller import Controller
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.executions import load_execution
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.bringup.runner import Runner
from kvil_ros.ros.nodes.controller.grippers import LINKS
from kvil_ros.ros.plumbing.parameters import ControllerParameters
from kvil_ros.ros.plumbing.qos import LATCHED

OBJECT, TRAVEL = 0.03, 1.0  # metres wide, and seconds for which fingers may go on after their goal has ended


@pytest.mark.long
def test_a_recovery_after_a_restart_and_a_disturbed_task_that_is_stopped_and_resumed(tmp_path):
    kvil.save_skill(teach("place", 0), tmp_path / "place.kvil")
    arguments = {"task": "place", "gripper": "robotiq_2f85", "objects": "saucer,cup", "skills": tmp_path}
    roles = ["watchdog", "perception", "learner", "recorder", "simulator"]
    own = {"simulator": {"image_rate": 5.0}}
    with running(tmp_path, specs("sim", roles, own, **arguments), 900) as (_, probe), kvil.Client(timeout=60) as client:
        phases, events = probe.listen(String, "kvil/phase", LATCHED), probe.listen(msg.Event, "kvil/event")

        def carrying():
            phases.clear()
            result = in_thread(lambda: client.execute("place"))
            probe.wait(lambda: result or "carry" in [phase.data for phase in phases], 240)
            assert not result
            return result

        def stop(result):
            probe.call(Trigger, "kvil/stop", 10)
            probe.wait(lambda: result)
            assert result[0].cause == "stopped"

        with (tmp_path / "nodes.log").open("a") as log:
            with Runner(specs("sim", ["controller"], **arguments), log=log):
                probe.wait(lambda: probe.status("perception").count(",") and probe.status("controller") == "idle", 180)
                stop(carrying())
            assert (tmp_path / "simulated-gripper.load").exists()
            with Runner(specs("sim", ["controller"], **arguments), log=log):
                probe.pause(1)
                assert finish(kvil_process("recover"), 240) == (0, "recovered: the gripper is empty and open\n")
                assert not (tmp_path / "simulated-gripper.load").exists()

                result = carrying()
                assert probe.call(Trigger, "kvil/sim/disturb", 10).success
                probe.wait(lambda: result or any(event.kind == "retry" for event in events), 120)
                stop(result)
                result = in_thread(lambda: client.execute("place"))
                probe.wait(lambda: result, 300)
                assert result[0].success and probe.call(Trigger, "kvil/sim/score", 10).success, result
                probe.wait(lambda: list(tmp_path.glob("simulated-runs/*_done.run")))
    record = load_execution(tmp_path / "simulated-runs")
    assert [record.events[0].text, record.events[-1].kind] == ["the task is resumed", "verdict"]
    assert all(len(event.image) for event in record.events) and "saucer has been moved" in str([e.text for e in events])


@pytest.mark.long
@pytest.mark.parametrize("task", ["place", "pour"])
def test_a_whole_task_from_pixels_through_the_nodes(task, tmp_path):
    status, output = finish(kvil_process("demo", task, "--whole", "-o", tmp_path), 600)
    assert status == 0 and "Take hold of" in output and "ok   hardest hit" in output, output
    assert "Traceback" not in (tmp_path / "nodes.log").read_text() and (tmp_path / "report.html").exists()


class Bench:
    """A preset's link, and a driver whose fingers stop at an object. One that `is_hasty` answers before they do."""

    def __init__(self, probe, preset):
        values = graph.nodes("robot", {"gripper": preset, "side": "arm"})[0].parameters
        own, settings = (
            kind(**{name: values[name] for name in fields_of(kind) if name in values})
            for kind in (ControllerParameters, ControlSettings)
        )
        self.probe, self.own, self.opening, self.controller = probe, own, settings.gripper_opening, Controller(settings)
        self.link = LINKS[own.gripper](probe.node, own, self.controller)
        self.position, self.forces, self.active, self.servers = own.gripper_open_position, [], True, []
        self.is_hasty, self._commanded = False, 0.0
        self._states = probe.node.create_publisher(JointState, own.gripper_topic, 5)

    def serve(self):
        kinds = {"": GripperCommand if self.own.gripper == "GripperCommand" else ParallelGripperCommand}
        for name, kind in ({"/move": Move, "/grasp": Grasp} if self.own.gripper == "franka" else kinds).items():
            self.servers.append(
                ActionServer(
                    self.probe.node,
                    kind,
                    self.own.gripper_action + name,
                    lambda handle, kind=kind: self._execute(kind, handle),
                    goal_callback=lambda _: GoalResponse.ACCEPT if self.active else GoalResponse.REJECT,
                )
            )

    def _execute(self, kind, handle):
        self._commanded = time.time()
        goal, closed, opened = handle.request, self.own.gripper_closed_position, self.own.gripper_open_position
        if kind in (Move, Grasp):
            width = max(goal.width, OBJECT)
            self.position, self.forces = width / 2, [*self.forces, getattr(goal, "force", None)]
            handle.succeed()
            return kind.Result(success=width - goal.width <= (goal.epsilon.outer if kind is Grasp else 0))
        if kind is GripperCommand:
            position, force = goal.command.position, goal.command.max_effort
        else:
            (position,), (force,) = goal.command.position, goal.command.effort
        self.position = min(position, closed + OBJECT / self.opening * (opened - closed))
        self.forces.append(force)
        (handle.succeed if self.position == position else handle.abort)()
        return kind.Result(reached_goal=self.position == position, stalled=self.position != position)

    def wait(self, condition):
        def is_met():
            left = max(1 - (time.time() - self._commanded) / TRAVEL, 0) if self.is_hasty else 0
            position = self.position + left * (self.own.gripper_open_position - self.position)
            self._states.publish(JointState(name=[self.own.gripper_joint], position=[position]))
            self._states.publish(JointState(name=["elbow"], position=[1.0]))
            self.controller.step(time.time())
            self.link.update()
            return condition()

        self.probe.wait(is_met, 20)


@pytest.mark.parametrize("preset", ["robotiq_2f85", "robotiq_2f85_humble", "franka_hand"])
def test_a_gripper_is_moved_and_grips_and_its_failures_are_named(preset):
    with closing(Probe()) as probe:
        link = (bench := Bench(probe, preset)).link
        bench.wait(lambda: "no gripper serves" in link.problem)
        bench.serve()
        bench.wait(lambda: not link.problem)
        assert link.width == pytest.approx(bench.opening)

        link.move(0.05, 0.1)
        bench.wait(lambda: link.problem or not link.busy)
        assert not link.problem and link.width == pytest.approx(0.05)
        link.grip(33.0)
        bench.wait(lambda: link.problem or not link.busy)
        assert not link.problem and link.width == pytest.approx(OBJECT) and bench.forces[-1] == 33

        bench.is_hasty, bench.position, began = True, bench.own.gripper_open_position, time.time()
        link.grip(33.0)
        bench.wait(lambda: link.problem or not link.busy)
        assert link.width == pytest.approx(OBJECT) and time.time() - began > TRAVEL

        bench.active = False
        link.move(0.05, 0.1)
        bench.wait(lambda: "rejected" in link.problem)
        bench.controller.step(time.time() + 1)
        assert link.problem.startswith(f"no position of {bench.own.gripper_joint}")
        link.close()
        for server in bench.servers:
            server.destroy()
