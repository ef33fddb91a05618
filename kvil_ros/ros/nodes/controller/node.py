"""The 1 kHz loop, as a lifecycle node.

One thread polls the arm's state, steps and publishes. Another sleeps until a service, a goal or a skill arrives, and
handles it between two steps.
"""

import gc
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from rclpy.executors import Executor, TimeoutException
from rclpy.lifecycle import LifecycleNode, State, TransitionCallbackReturn
from std_msgs.msg import Empty, String
from std_srvs.srv import Trigger

from kvil_ros import msg
from kvil_ros.common.errors import KvilError, NotReadyError
from kvil_ros.control.controller import SUCCESSES, Controller, Mode, Outcome
from kvil_ros.control.drivers import Link, facts_of
from kvil_ros.control.plan import STEP, Plan
from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.ros.nodes.controller.arm import ArmLink
from kvil_ros.ros.nodes.controller.errands import Errands
from kvil_ros.ros.nodes.controller.goals import Goals, Hooks
from kvil_ros.ros.nodes.controller.preview import Preview
from kvil_ros.ros.nodes.controller.robot_status import RobotStatus
from kvil_ros.ros.nodes.controller.survey import Survey
from kvil_ros.ros.nodes.controller.takeover import Takeover
from kvil_ros.ros.nodes.controller.telemetry import Telemetry
from kvil_ros.ros.plumbing.dds import shared_memory_is_forced
from kvil_ros.ros.plumbing.declaring import declare
from kvil_ros.ros.plumbing.diagnostics import ERROR, OK, WARN, Diagnostics
from kvil_ros.ros.plumbing.messages import observation_of
from kvil_ros.ros.plumbing.parameters import NONE, ControllerParameters
from kvil_ros.ros.plumbing.qos import polled, take
from kvil_ros.ros.plumbing.scheduling import give_way, wake_on_time

if TYPE_CHECKING:
    from kvil_ros.ros.nodes.controller.handling import Handling

_CHORES = 25  # periods over which the other work is spread
_DISPLAY = 100  # periods between messages for display
_WATCHDOG_SILENCE = 2.0  # seconds
_MOST_LATE = 20  # periods that are made up for
_NAP = 0.00005  # seconds between polls in simulated time
_GIVING_BACK = 3.0  # seconds that an exit waits for the switch to the arm's former controller
_STATE_PATIENCE = 0.003  # seconds of wall time


class ControllerNode(LifecycleNode):
    """kvil_controller. Its topics and parameters are in docs/reference.md."""

    def __init__(self) -> None:
        super().__init__("kvil_controller")
        self._parameters_at_start, settings = declare(self, ControllerParameters, ControlSettings, self._configure)
        parameters = self._parameters_at_start
        self._controller = Controller(settings, facts_of({}, Link(parameters.wrench_frame, "", "")))
        self._survey, self._surveyed_for_goal = Survey(self, parameters, self._controller), False
        worker = ThreadPoolExecutor(1, initializer=give_way)
        self._handling = None if parameters.gripper == NONE else self._with_gripper(parameters, worker)
        self._tasks = self._handling.executor if self._handling else TaskExecutor(self._controller, worker)
        self._takeover, self._robot = (
            Takeover(self, parameters, self._controller),
            RobotStatus(self, parameters, self._controller),
        )
        hooks = Hooks(self._check_active, self._check_node, self._takeover.is_ready, self._on_start, self._on_end)
        self._goals = Goals(self, self._controller, self._tasks, worker, hooks)
        Errands(self, parameters, self._controller, self._tasks, worker, self._goals.run_errand)
        self._arm = ArmLink(self, parameters, self._controller, self._handling.describe if self._handling else None)
        self._observations = polled(self, msg.Observation, "kvil/observation")
        # The graph will not do: it lists a frozen node for ever, and a dead one for long.
        self._heartbeats, self._watchdog_heard = polled(self, Empty, "kvil/watchdog", raw=True), -np.inf
        self._verdicts, self._wiring = polled(self, String, "kvil/wiring"), ""
        self._telemetry = Telemetry(self, self._controller, parameters.base_frame, _DISPLAY)
        Preview(
            self,
            self._goals,
            self._tasks,
            parameters.base_frame,
            lambda plan: self._telemetry.publish_preview(self._now, plan.tool_poses),
        )
        self.create_service(Trigger, "kvil/stop", self._stop)
        self.create_service(Trigger, "kvil/release", self._let_go)
        self._diagnostics = Diagnostics(self, self._report)

        self._lockstep = self.get_parameter("use_sim_time").value
        self._active, self._wrong_frame = False, ""
        self._last: Outcome | None = None
        self._reported: Outcome | None = None
        self._ticks, self._deadline, self._now = 0, time.monotonic(), 0.0
        self._beats = np.zeros(1000)
        self._turn, self._closing = threading.Lock(), False
        self._server: threading.Thread | None = None
        self._unseen: Observation | None = None
        self._shown: Plan | None = None
        self._scheduler = wake_on_time(self, parameters.realtime_priority)
        if not self._lockstep and shared_memory_is_forced():
            self.get_logger().warning(
                "LOCALHOST discovery forces shared memory, which can stall this loop and end a goal"
            )
        sys.setswitchinterval(0.0002)  # the dry run's thread must hand back the interpreter within a period
        gc.freeze()  # collections then skip everything that was imported
        if parameters.autostart:
            self.trigger_configure()
            self.trigger_activate()

    def _with_gripper(self, parameters: ControllerParameters, worker: ThreadPoolExecutor) -> "Handling":
        try:
            from kvil_ros.ros.nodes.controller.handling import Handling

            return Handling(self, parameters, self._controller, worker)
        except ModuleNotFoundError as error:
            raise KvilError(f"a gripper needs {error.name}, which is not installed; see docs/deployment.md") from error

    def on_activate(self, state: State) -> TransitionCallbackReturn:
        """Take goals from now on."""
        self._active = True
        return super().on_activate(state)

    def on_deactivate(self, state: State) -> TransitionCallbackReturn:
        """End any goal, and send zero."""
        self._deactivate()
        return super().on_deactivate(state)

    def on_shutdown(self, state: State) -> TransitionCallbackReturn:
        """End any goal, and send zero."""
        self._deactivate()
        return TransitionCallbackReturn.SUCCESS

    def _deactivate(self) -> None:
        self._active = False
        self._release("deactivated", "the controller was deactivated")

    def _release(self, cause: str, message: str) -> bool:
        """End any goal, and command nothing more. Returns whether anything was commanded."""
        commanding = self._controller.mode is not Mode.IDLE
        self._goals.stop(cause, message)
        self._controller.release()
        if commanding:
            self._arm.send_zero(self._now)
        self._takeover.give_back()
        return commanding

    def close(self, executor: Executor) -> None:
        """Send zero and the goal's result, before the process ends."""
        with self._turn:
            self._closing = True
            self._deactivate()
        if self._server is not None:
            executor.wake()
            self._server.join()
        deadline = time.monotonic() + _GIVING_BACK
        for _ in range(10):  # the result goes out, and the zero is delivered
            executor.spin_once(0.01)
        while self._takeover.is_busy and time.monotonic() < deadline:
            self._takeover.update()
            executor.spin_once(0.01)
        if self._handling is not None:
            self._handling.close()
        self._tasks.update()  # which has what is held remembered
        self._goals.close()
        gc.unfreeze()  # or OMPL reports its types as leaked

    def _configure(self, settings: ControlSettings) -> None:
        if self._goals.busy:
            raise KvilError("settings cannot change while a goal runs")
        self._controller.configure(self._handling.with_sizes(settings) if self._handling else settings)

    def tick(self, executor: Executor) -> None:
        """One period: wait for it, step, publish, and do one chore."""
        if self._server is None:
            self._server = threading.Thread(target=self._serve, args=(executor,), daemon=True)
            self._server.start()
        if not self._lockstep:
            # Late periods are made up for, unless there are many.
            self._deadline = max(self._deadline + STEP, time.monotonic() - _MOST_LATE * STEP)
            time.sleep(max(self._deadline - time.monotonic(), 0))
        with self._turn:
            self._receive_state()
            self._arm.feel()
            if (wrench := self._controller.step(self._now)) is not None:
                self._arm.send(wrench, self._now)
                self._telemetry.wrenches[self._ticks % _DISPLAY] = wrench
            self._beats[self._ticks % len(self._beats)] = time.monotonic()
            self._ticks += 1
            self._chore(self._ticks % _CHORES)
        if self._lockstep:
            time.sleep(_NAP)  # the other thread's turn

    def _serve(self, executor: Executor) -> None:
        try:
            give_way()
            while not self._closing:
                with suppress(TimeoutException):
                    callback = executor.wait_for_ready_callbacks(timeout_sec=0.5)[0]
                    with self._turn:
                        callback()
                    callback.result()
        finally:
            if not self._closing:  # a controller that cannot hear a stop must not go on
                signal.raise_signal(signal.SIGTERM)

    def _receive_state(self) -> None:
        """In simulated time, each new state is a period."""
        deadline = time.monotonic() + _STATE_PATIENCE
        while not self._arm.receive() and self._lockstep and time.monotonic() < deadline:
            time.sleep(_NAP)
        self._now = max(self._arm.stamp, 1e-9 * self.get_clock().now().nanoseconds) if self._lockstep else time.time()

    def _chore(self, turn: int) -> None:
        """Each takes less than the slack of one period."""
        if turn == 0 and (message := take(self._observations)):
            self._read(message)
        elif turn == 4 and self._unseen is not None:
            self._tasks.observe(self._unseen)
            self._unseen = None
        elif turn == 5:
            self._robot.update()
            self._takeover.update()
        elif turn == 23:
            self._arm.send_posture()
        elif turn == 7:
            self._hear_watchdog()
        elif turn == 9:
            self._ask_driver()
        elif turn == 10:
            self._goals.update()
            outcome = self._controller.outcome
            if outcome is not None and outcome is not self._reported and not self._goals.busy:
                self._goals.announce(outcome)  # a fault while holding
        elif turn == 14:
            self._diagnostics.update()
        elif turn == 2 and self._handling is not None:
            self._handling.listen_to_gripper()
        elif turn == 6:
            self._tasks.update()
        elif turn == 8 and self._tasks.events:
            self._telemetry.publish_event(self._tasks.events.popleft())
        elif turn == 16 and self._handling is not None:
            self._handling.tell_phase()
        elif turn == 12 and self._handling is not None:
            self._handling.look()
        elif turn == 21 and self._controller.plan is not self._shown:
            self._show_plan()
        elif self._ticks % _DISPLAY == 18:
            self._arm.check_listeners()
            self._goals.publish_feedback()
        elif self._ticks % _DISPLAY == 68:
            self._telemetry.publish_state(self._now, self._goals.skill_name, self._tasks.progress)

    def _hear_watchdog(self) -> None:
        if take(self._heartbeats):
            self._watchdog_heard = time.monotonic()
        if verdict := take(self._verdicts):
            self._wiring = verdict.data
            if self._wiring and self._controller.mode is Mode.MOVING:
                self._controller.stop("wiring", self._wiring)
            self._controller.driver_checked &= not self._wiring

    def _ask_driver(self) -> None:
        """Now and then, and afresh for each goal."""
        if self._goals.busy and not self._surveyed_for_goal:
            self._survey.expire()
        self._surveyed_for_goal = self._goals.busy
        if self._controller.mode is not Mode.MOVING:
            self._survey.update()
            self._arm.command_order = self._survey.command_order

    def _read(self, message: msg.Observation) -> None:
        frame, base = message.header.frame_id, self._parameters_at_start.base_frame
        self._wrong_frame = (
            "" if frame == base else f"objects are given in {frame!r}, not {base!r}: a transform is missing"
        )
        if self._wrong_frame:
            self._controller.stop("wrong_frame", self._wrong_frame)
        else:
            self._unseen = observation_of(message)

    def _check_active(self) -> None:
        if not self._active:
            raise KvilError("the controller is not active")

    def _check_node(self) -> None:
        if missing := self._missing():
            raise NotReadyError(missing)
        if not self._survey.current:
            raise NotReadyError("the driver has not told its parameters yet")

    def _missing(self) -> str:
        if self._parameters_at_start.require_watchdog and time.monotonic() - self._watchdog_heard > _WATCHDOG_SILENCE:
            return "no watchdog runs"
        return self._wiring or self._survey.problem or self._robot.problem or self._wrong_frame

    def _stop(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = True, "Stopped." if self._goals.busy else "The arm was not moving."
        self._goals.stop("stopped", "a stop was requested")
        return response

    def _let_go(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        held = self._release("released", "the arm was released")
        if held and not self._controller.state_problem():
            self._arm.send_target(self._now)
        response.success, response.message = True, "Released." if held else "The arm was not held."
        return response

    def _on_start(self) -> None:
        self._last = None
        self._arm.check_listeners()
        self._show_plan()

    def _show_plan(self) -> None:
        self._shown = self._controller.plan
        if self._shown is not None:
            self._telemetry.publish_path(self._now, self._shown)

    def _on_end(self, outcome: Outcome) -> None:
        self._last, self._reported = outcome, self._controller.outcome
        if not self._goals.busy:
            self._takeover.expire()
        self._telemetry.publish_outcome(self._now, self._goals.skill_name, outcome)
        self._diagnostics.update(now=True)
        if self.executor is not None:
            self.executor.wake()  # to send the result

    def _report(self) -> tuple[bytes, str, dict[str, object]]:
        mode, last = self._controller.mode, self._last
        problem = self._controller.state_problem() or self._missing() or self._tasks.sensor_problem()
        problem = problem or (self._handling.problem if self._handling else "")
        periods = np.sort(np.diff(np.sort(self._beats[: self._ticks])))
        figures: dict[str, object] = {
            "mode": str(mode),
            "cause": last.cause if last else "",
            "skill": self._goals.skill_name,
            "scheduler": self._scheduler,
        }
        figures |= {
            "state age (s)": self._now - self._arm.stamp,
            "state rate (Hz)": self._controller.states.rate,
            "driver": ", ".join(self._survey.drivers),
        }
        if not self._parameters_at_start.position_topic:
            figures["wrench frame"] = self._controller.wrench_frame
            figures["set-up"] = "proved" if self._controller.driver_checked else "not proved yet"
        if (detector := self._controller.contact_detector) is not None:
            figures["force sensor"] = self._parameters_at_start.force_topic if detector.has_sensor else "none"
        figures |= self._handling.figures if self._handling else {}
        if len(periods) > 10:
            figures |= {
                "rate (Hz)": float(1 / periods.mean()),
                "period p99 (ms)": float(1e3 * periods[int(0.99 * len(periods))]),
            }
        if last is not None and last.cause not in SUCCESSES:
            asked_for = last.cause in ("cancelled", "stopped", "released", "deactivated", "refused", "busy")
            return WARN if asked_for else ERROR, f"{last.cause}: {last.message}", figures
        return (WARN, problem, figures) if problem else (OK, str(mode), figures)
