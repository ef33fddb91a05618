"""Taking a position-controlled arm over from the controller that has it, and giving it back."""

from collections.abc import Generator
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from kvil_ros.common.errors import KvilError
from kvil_ros.control.controller import Controller, Mode
from kvil_ros.ros.nodes.controller.calls import Caller
from kvil_ros.ros.plumbing.parameters import ControllerParameters

_SETTLING = 0.2  # seconds after which the readings of a zeroed sensor have surely arrived


class Takeover:
    """Switches ros2_control's controllers, and zeroes the force sensor. Nothing waits: call `update` now and then."""

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller) -> None:
        self._parameters, self._controller, self._call = parameters, controller, Caller(node).call
        self._ours = parameters.position_topic.removesuffix("/commands").rpartition("/")[2]
        self._displaced: list[str] | None = None  # None while we have not switched
        self._steps: Generator[None, None, None] | None = None
        self._is_done, self._problem, self._logger = False, "", node.get_logger()
        self._services: Any = None
        if parameters.controller_manager:
            try:
                from controller_manager_msgs import srv
            except ModuleNotFoundError as error:
                raise KvilError("controller_manager needs ros2_control's controller_manager_msgs") from error
            self._services = srv

    @property
    def is_busy(self) -> bool:
        """Whether an answer is awaited."""
        return self._steps is not None

    def is_ready(self) -> bool:
        """For a goal that is about to start: ask until the arm is ours. Raises a `KvilError` if it cannot be."""
        if self._problem:
            raise KvilError(self._problem)
        if not self._is_done and self._steps is None:
            self._steps = self._take()
            self.update()
        return self._is_done

    def expire(self) -> None:
        """The next goal must check again: somebody may have switched meanwhile."""
        self._is_done, self._problem = False, ""

    def give_back(self) -> None:
        """To the controllers that had the arm, once whatever is under way is over."""
        self._steps = self._then_give_back(self._steps)

    def update(self) -> None:
        """Go on as far as no answer is awaited."""
        try:
            if self._steps is not None and next(self._steps, "ended"):
                self._steps = None
        except KvilError as error:
            self._steps, self._problem = None, str(error)

    def _ask_manager(self, kind: Any, verb: str, **fields: object) -> Generator[None, None, Any]:
        service = f"{self._parameters.controller_manager}/{verb}"
        if (response := (yield from self._call(kind, service, **fields))) is None:
            raise KvilError(f"{service} does not answer: is the arm's driver running?")
        return response

    def _switch(self, activate: list[str], deactivate: list[str]) -> Generator[None, None, None]:
        kind = self._services.SwitchController
        wishes = {"activate_controllers": activate, "deactivate_controllers": deactivate}
        response = yield from self._ask_manager(kind, "switch_controller", strictness=kind.Request.STRICT, **wishes)
        if not response.ok:
            change = f"from {', '.join(deactivate) or 'nothing'} to {', '.join(activate) or 'nothing'}"
            raise KvilError(f"the controller manager refuses to switch {change}: see its log")

    def _activate(self) -> Generator[None, None, None]:
        """Deactivate whatever commands one of the arm's joints, by any interface."""
        listed = (yield from self._ask_manager(self._services.ListControllers, "list_controllers")).controller
        if (state := next((one.state for one in listed if one.name == self._ours), "absent")) == "active":
            return
        if state != "inactive":
            raise KvilError(f"{self._ours} is {state}: load it with `ros2 run controller_manager spawner --inactive`")
        names = self._controller.joints.names if self._controller.joints else []
        rivals = [
            one.name
            for one in listed
            if one.state == "active" and any(claim.rpartition("/")[0] in names for claim in one.claimed_interfaces)
        ]
        yield from self._switch([self._ours], rivals)
        self._displaced = rivals

    def _take(self) -> Generator[None, None, None]:
        own, controller = self._parameters, self._controller
        if self._services is not None:
            yield from self._activate()
        if own.zero_service and controller.mode is Mode.IDLE:  # later, it may feel a load or a contact
            if not (response := (yield from self._call(Trigger, own.zero_service))) or not response.success:
                raise KvilError(f"{own.zero_service} has not zeroed the force sensor: is the robot's program running?")
            settled = controller.now + _SETTLING
            while controller.now < settled:
                yield
        self._is_done = True

    def _then_give_back(self, before: Generator[None, None, None] | None) -> Generator[None, None, None]:
        yield from before or ()
        displaced, self._displaced, self._is_done = self._displaced, None, False
        try:
            yield from () if displaced is None else self._switch(displaced, [self._ours])
        except KvilError as error:  # nobody waits for this, and it must not refuse the next goal
            self._logger.warning(str(error))
