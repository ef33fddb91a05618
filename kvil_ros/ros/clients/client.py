"""The running nodes, from Python."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from rclpy.action import ActionClient
from std_srvs.srv import Trigger

from kvil_ros import action, msg, srv
from kvil_ros.common.errors import KvilError
from kvil_ros.common.settings import check_repeats, checked_offset
from kvil_ros.documents.instance import Instance
from kvil_ros.documents.plan import Plan
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.clients.runs import Result, Run
from kvil_ros.ros.plumbing.conversions import instance_of, plan_of, vector_message
from kvil_ros.srv import ListSkills, SkillCommand

_STOPPING_TIME, _ASKING_PERIOD = 120.0, 0.2  # seconds
_ERRAND_TIME = 900.0  # seconds, at the lowest speeds
_SEARCHING_TIME = 120.0  # seconds for perception to search an image, or the controller to plan, on a busy computer
_LEARNING_TIME = 1800.0  # seconds that the learner may take to answer, since it may track every demonstration again


class Client:
    """Teach and run skills. Methods return the node's answer in words, or raise a `KvilError` with its refusal."""

    def __init__(self, namespace: str = "", timeout: float = 10.0) -> None:
        self._connection, self._timeout = Connection("kvil_client", namespace), timeout
        self._action = ActionClient(self._connection.node, action.Run, "kvil/run")

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave the graph. A goal that is running goes on."""
        self._action.destroy()
        self._connection.close()

    def _ask(self, service: str, **fields: str) -> str:
        # Whoever wants the arm stopped must hear soon if nothing answers.
        patience, server = (_STOPPING_TIME, "") if service in ("stop", "release") else (_LEARNING_TIME, "kvil_learner")
        kind = SkillCommand if fields else Trigger
        response = self._connection.call(kind, f"kvil/{service}", self._timeout, patience, server, **fields)
        if not response.success:
            raise KvilError(response.message)
        return str(response.message)

    def start_demonstration(self, skill: str) -> str:
        """Begin to record one of this skill, which may be new."""
        return self._ask("start_demonstration", skill=skill)

    def stop_demonstration(self) -> str:
        """Save the demonstration, and update and load its skill."""
        return self._ask("stop_demonstration")

    def discard_demonstration(self, skill: str) -> str:
        """The one being recorded, or else the skill's last."""
        return self._ask("discard_demonstration", skill=skill)

    def learn(self, skill: str) -> str:
        """Learn again from all demonstrations, with the learner's present settings."""
        return self._ask("learn", skill=skill)

    def load(self, skill: str) -> str:
        """Give the controller a stored skill."""
        return self._ask("load_skill", skill=skill)

    def delete(self, skill: str) -> str:
        """The skill and its demonstrations, for good."""
        return self._ask("delete_skill", skill=skill)

    def skills(self) -> list[str]:
        """The names of the stored ones."""
        return list(self._connection.call(ListSkills, "kvil/list_skills", self._timeout, server="kvil_learner").skills)

    def stop(self) -> str:
        """Stop the arm and hold it. This is no emergency stop."""
        return self._ask("stop")

    def release(self) -> str:
        """End any goal, and command nothing more. The arm floats, and sinks with a load unknown to its driver."""
        return self._ask("release")

    def recover(self) -> str:
        """After a stop or a fault: set down what is held, open the gripper, and back away.

        Any exception meanwhile, Ctrl-C too, stops the arm.
        """
        return self._errand("recover")

    def home(self) -> str:
        """Take the empty gripper to the pose of `set_home`, round what the camera shows. It stops as `recover` does."""
        return self._errand("home")

    def set_home(self) -> str:
        """Keep the tool's present pose as home. Nothing moves."""
        return self._errand("set_home")

    def open_gripper(self) -> str:
        """Open it wherever the arm is. Whatever it holds falls."""
        return self._errand("open_gripper")

    def close_gripper(self) -> str:
        """Close it with `grip_force`."""
        return self._errand("close_gripper")

    def _errand(self, service: str) -> str:
        try:
            response = self._connection.call(Trigger, f"kvil/{service}", self._timeout, _ERRAND_TIME, "kvil_controller")
        except BaseException:
            with suppress(KvilError):
                self._connection.call(Trigger, "kvil/stop", 2.0)
            raise
        if not response.success:
            raise KvilError(response.message)
        return str(response.message)

    def objects(self, skill: str = "") -> list[Instance]:
        """Load `skill`, if named, and list all objects of its kinds that the camera shows.

        This searches a whole image, which takes seconds. A running goal waits meanwhile, or stops.
        """
        if skill:
            self.load(skill)
        ask = partial(
            self._connection.call,
            srv.ListObjects,
            "kvil/list_objects",
            self._timeout,
            _SEARCHING_TIME,
            "kvil_perception",
        )
        found, deadline = ask(), time.monotonic() + self._timeout
        while not found.success and time.monotonic() < deadline:  # just after a launch, no image has been tracked
            time.sleep(_ASKING_PERIOD)
            found = ask()
        if not found.success:
            raise KvilError(found.message)
        return [instance_of(one, found.header) for one in found.instances]

    def _goal(
        self,
        skill: str,
        speed_scale: float,
        held: str,
        repeats: int,
        force: bool,
        instances: Sequence[Instance | str],
        offset: Sequence[float],
    ) -> msg.Goal:
        """The goal's message, once its skill is loaded and perception follows its instances."""
        check_repeats(repeats)
        goal = msg.Goal(
            skill=skill, object=held, speed_scale=float(speed_scale), repeats=int(repeats), force=bool(force)
        )
        goal.offset = vector_message(checked_offset(offset))
        if skill:
            self.load(skill)
        if ids := [one if isinstance(one, str) else one.id for one in instances]:
            chosen = self._connection.call(
                srv.ChooseObjects, "kvil/choose_objects", self._timeout, _SEARCHING_TIME, "kvil_perception", ids=ids
            )
            if not chosen.success:
                raise KvilError(chosen.message)
            goal.seen_after = chosen.stamp
        return goal

    def plan(
        self,
        skill: str = "",
        speed_scale: float = 1.0,
        held: str = "",
        *,
        repeats: int = 0,
        force: bool = False,
        instances: Sequence[Instance | str] = (),
        offset: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> Plan:
        """What `execute` would do with these arguments, or why it would refuse. Nothing moves."""
        goal = self._goal(skill, speed_scale, held, repeats, force, instances, offset)
        return plan_of(
            self._connection.call(srv.Plan, "kvil/plan", self._timeout, _SEARCHING_TIME, "kvil_controller", goal=goal)
        )

    def start(
        self,
        skill: str = "",
        speed_scale: float = 1.0,
        held: str = "",
        *,
        repeats: int = 0,
        force: bool = False,
        instances: Sequence[Instance | str] = (),
        offset: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> Run:
        """As `execute`, but it returns as soon as the controller has the goal. The arm goes on if the program ends."""
        goal = self._goal(skill, speed_scale, held, repeats, force, instances, offset)
        if not self._connection.await_server(self._action.server_is_ready, self._timeout, "kvil_controller"):
            name = self._connection.node.resolve_topic_name("kvil/run")
            raise KvilError(f"nothing serves {name}; try `kvil doctor`")
        return Run(self._connection, self._action, goal, self._timeout)

    def execute(
        self,
        skill: str = "",
        speed_scale: float = 1.0,
        held: str = "",
        on_progress: Callable[[float], None] | None = None,
        *,
        repeats: int = 0,
        force: bool = False,
        instances: Sequence[Instance | str] = (),
        offset: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> Result:
        """Have the arm do a skill, and wait until it has ended. Any exception meanwhile, Ctrl-C too, stops the arm.

        Args:
            skill: Its name. It is loaded first. Empty: the one that is loaded.
            speed_scale: Above 0 and at most 1, which is the demonstrated pace.
            held: Move only this object, if the skill moves several.
            on_progress: Called with the share that is done, from 0 to 1.
            repeats: The laps of a repeated motion. 0: as demonstrated.
            force: Run a skill that failed its own check.
            instances: Which objects to use, from `objects` or by their ids. At most one of each kind.
            offset: (3,) metres by which the place of the task is shifted, in the frame of the target's `pose`.
        """
        run = self.start(skill, speed_scale, held, repeats=repeats, force=force, instances=instances, offset=offset)
        return run.wait(on_progress)
