"""Records demonstrations, learns and keeps skills, and publishes the one that is loaded."""

import math
import time
from array import array
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rclpy.executors import Executor
from rclpy.node import Node
from std_srvs.srv import Trigger

from kvil_ros import msg
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.documents.tracks import TrackCollector, same_points, save_tracks
from kvil_ros.learning.library import Library
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.ros.plumbing.declaring import declare
from kvil_ros.ros.plumbing.diagnostics import OK, Diagnostics, Rate
from kvil_ros.ros.plumbing.messages import observation_of
from kvil_ros.ros.plumbing.parameters import LearnerParameters, names_in
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take
from kvil_ros.skill.file import skill_to_bytes
from kvil_ros.skill.model import Skill
from kvil_ros.srv import ListSkills, SkillCommand

if TYPE_CHECKING:
    from kvil_ros.ros.nodes.learner.filming import Filming

MAX_FRAMES = 18_000  # ten minutes at 30 Hz
_SILENCE = 5.0  # seconds without an observation, after which no camera runs
_STARTING_TIME = 30.0  # seconds after its own start, in which the learner expects perception's first observation
_SWITCHING_TIME = 120.0  # seconds for perception to load the pretrained models and search, on a busy computer


class _Take:
    """One demonstration as it comes in. When time goes back or the frame changes, the longest run is kept."""

    def __init__(self, skill: str) -> None:
        self.skill, self.model_id = skill, ""
        self.longest = self._current = TrackCollector()
        self._source = ("", "")

    def add(self, message: msg.Observation) -> None:
        seen, source = observation_of(message), (message.header.frame_id, message.model_id)
        if len(self._current) and (seen.time < self._current.last_time or source != self._source):
            self._current = TrackCollector()
        self._source = source
        if seen.time > self._current.last_time and len(self._current) < MAX_FRAMES:
            self._current.add(
                seen.time, {name: (points, seen.confidence[name]) for name, points in seen.points.items()}
            )
        if len(self._current) >= len(self.longest):
            self.longest, self.model_id = self._current, seen.model_id


class LearnerNode(Node):
    """kvil_learner. Its services and parameters are in docs/reference.md."""

    def __init__(self) -> None:
        super().__init__("kvil_learner")
        parameters, self._settings = declare(self, LearnerParameters, LearningSettings, self._configure)
        self._library = Library(Path(parameters.skills).expanduser())
        self._parameters_at_start, self._names = parameters, names_in(parameters.objects)
        self._take: _Take | None = None
        self._filming = self._camera_for(parameters)
        self._models = self.create_publisher(msg.ObjectModel, "kvil/object_model", LATCHED)
        self._loaded, self._rate = "", Rate()
        self._tracked_with, self._observed_at = "", -math.inf  # the last observation's model, and its wall time
        self._published_model = ""  # its id
        self._started_at = time.monotonic()
        self._observations = polled(self, msg.Observation, "kvil/observation", 100)
        self._skills = self.create_publisher(msg.Skill, "kvil/skill", LATCHED)
        self._lessons = self.create_publisher(msg.Lesson, "kvil/lesson", LATCHED)
        self._diagnostics = Diagnostics(self, self._report)
        if parameters.skill:
            self._load(parameters.skill)
        commands: dict[str, Callable[[str], str]] = {
            "start_demonstration": self._start,
            "discard_demonstration": self._discard,
            "learn": lambda name: self._learn(name, again=True),
            "load_skill": self._load_for_a_goal,
            "delete_skill": self._delete,
        }
        for service, command in commands.items():
            self.create_service(SkillCommand, f"kvil/{service}", self._answering(command))
        self.create_service(Trigger, "kvil/stop_demonstration", self._answering(lambda _: self._stop()))
        self.create_service(ListSkills, "kvil/list_skills", self._list)

    def _camera_for(self, parameters: LearnerParameters) -> "Filming | None":
        """Imported late, since a learner that only gets tracks needs no vision library."""
        if parameters.discover:
            from kvil_ros.perception.discovery.discover import DEFAULT_NAMES, check_names

            self._names = self._names or list(DEFAULT_NAMES)
            with concerning("objects"):
                check_names(self._names)
            if not parameters.keep_frames:
                raise KvilError("with no object model, keep_frames cannot be false")
        if not parameters.keep_frames:
            return None
        try:
            from kvil_ros.ros.nodes.learner.filming import Filming
        except ModuleNotFoundError as error:
            self.get_logger().warning(f"keeps no frames, since the Python module {error.name} is missing")
            return None
        return Filming(self, parameters, MAX_FRAMES)

    def close(self, executor: Executor) -> None:
        """Discard a demonstration that is being recorded."""
        self._end_take()

    def tick(self, executor: Executor) -> None:
        """Answer a request, and take in what has arrived."""
        executor.spin_once(0.02)
        self._receive()
        self._diagnostics.update()

    def _receive(self) -> None:
        while message := take(self._observations):
            self._rate.tick()
            self._tracked_with, self._observed_at = message.model_id, time.monotonic()
            if self._take is not None:
                self._take.add(message)
        if self._filming is not None:
            self._filming.update()

    def _configure(self, settings: LearningSettings) -> None:
        self._settings = settings

    def _answering(self, command: Callable[[str], str]) -> Callable[[Any, Any], Any]:
        def answer(request: SkillCommand.Request, response: SkillCommand.Response) -> SkillCommand.Response:
            self._receive()
            try:
                response.message, response.success = command(getattr(request, "skill", "")), True
            except (KvilError, OSError) as error:
                response.message = str(error)
            return response

        return answer

    def _start(self, name: str) -> str:
        self._library.check(name)
        if self._take is not None:
            raise KvilError(f"a demonstration of {self._take.skill} is being recorded already")
        if self._filming is not None:
            self._filming.start(self._library.next_demonstration(name))
        self._take = _Take(name)
        return f"Recording a demonstration of {name}."

    def _end_take(self) -> None:
        self._take = None
        if self._filming is not None:
            self._filming.discard()

    def _stop(self) -> str:
        recorded, discovering = self._take, self._parameters_at_start.discover
        if recorded is None:
            raise KvilError("no demonstration is being recorded")
        path, notes = self._library.next_demonstration(recorded.skill), []
        tracked = not discovering and len(recorded.longest) > 1 and bool(recorded.longest.present())
        if tracked:  # if the disk is full, the recording stays in memory for another try
            save_tracks(recorded.longest.tracks(recorded.model_id, recorded.skill), path.with_suffix(".npz"))
        try:
            if self._filming is not None:
                self._filming.keep(path.with_suffix(".frames"))
                if tracked:
                    self._filming.photograph(path.with_suffix(".npz"), path.with_suffix(".frames"))
        except KvilError as error:
            notes = [f"Its frames were not kept: {error}."]
        self._end_take()
        saved = [str(part) for part in (path.with_suffix(".npz"), path.with_suffix(".frames")) if part.exists()]
        if not (saved if discovering else tracked):
            notes += [f"Its frames are in {folder}." for folder in saved]
            raise KvilError(" ".join(["perception saw nothing while recording; try `kvil doctor`.", *notes]))
        try:
            notes += self._track_missed(path.with_suffix(".frames")) if tracked else []
            return "\n".join([f"Saved {' and '.join(saved)}.", *notes, self._learn(recorded.skill)])
        except KvilError as error:
            raise KvilError(f"saved {' and '.join(saved)}, but cannot learn until it is discarded: {error}") from error

    def _discard(self, name: str) -> str:
        if self._take is not None and name in ("", self._take.skill):
            self._end_take()
            return "Discarded the demonstration that was being recorded."
        notes = [f"Moved it to {self._library.discard_last(name)}.", *self._track_frames(name)]
        return "\n".join([*notes, self._publish(name, *self._library.refresh(name, self._overrides()))])

    def _overrides(self) -> dict[str, Any]:
        defaults = asdict(LearningSettings())
        return {key: value for key, value in asdict(self._settings).items() if value != defaults[key]}

    def _track_missed(self, frames: Path) -> list[str]:
        """Seek the objects that perception has missed in a demonstration's kept `frames`. Returns what to tell."""
        if not (frames.exists() and (model := self._parameters_at_start.model)):
            return []
        from kvil_ros.ros.nodes.learner import retracking

        return retracking.track_missed(frames, Path(model).expanduser(), self._names)

    def _track_frames(self, name: str) -> list[str]:
        """Bring the tracks up to date with the kept frames and the object model. Returns what to tell the user."""
        parameters = self._parameters_at_start
        if self._filming is None or not (parameters.discover or parameters.model):
            return []
        from kvil_ros.ros.nodes.learner import retracking

        if parameters.discover:
            return retracking.discover_again(self._library, name, self._names)
        return retracking.track_outdated(self._library, name, Path(parameters.model).expanduser(), self._names)

    def _learn(self, name: str, again: bool = False) -> str:
        notes = self._track_frames(name)
        return "\n".join([*notes, self._load(name, again)])

    def _load(self, name: str, again: bool = False) -> str:
        skill, changes = self._library.refresh(name, asdict(self._settings) if again else self._overrides(), again)
        if skill is None:
            raise KvilError(f"{name} has no demonstration")
        return self._publish(name, skill, changes)

    def _load_for_a_goal(self, name: str) -> str:
        """Answer only when a running perception has searched an image with the skill's own object model.

        That takes many seconds the first time, and a goal waits only a few for its objects. Just after a launch,
        perception may not be running yet, so it is awaited first.
        """
        if self._library.model_of(name).is_file():
            self._receive_until(lambda: self._observed_at > -math.inf, self._started_at + _STARTING_TIME)
        is_running = time.monotonic() - self._observed_at < _SILENCE and self._models.get_subscription_count() > 0
        answer = self._load(name)
        if is_running:
            self._receive_until(self._has_switched, time.monotonic() + _SWITCHING_TIME)
        return answer

    def _receive_until(self, condition: Callable[[], bool], deadline: float) -> None:
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.02)
            self._receive()

    def _has_switched(self) -> bool:
        wanted, used = self._published_model, self._tracked_with
        return not wanted or (bool(used) and same_points(wanted, used))

    def _publish(self, name: str, skill: Skill | None, changes: list[str]) -> str:
        lesson = msg.Lesson(skill=name, changes=changes)
        if skill is not None:
            lesson.demonstrations, lesson.steps = len(skill.demonstrations), skill.steps()
            lesson.constraints, lesson.advice = skill.describe(), skill.advice
            self._loaded = name
            self._published_model = ""
            if (model := self._library.model_of(name)).is_file():
                self._published_model = skill.model_id
                self._models.publish(msg.ObjectModel(data=array("B", model.read_bytes())))
            self._skills.publish(msg.Skill(name=name, data=array("B", skill_to_bytes(skill))))
        elif name == self._loaded:
            self._loaded = ""
            self._skills.publish(msg.Skill())
        self._lessons.publish(lesson)
        return "\n".join([*lesson.changes, *lesson.steps, *lesson.constraints, *lesson.advice])

    def _delete(self, name: str) -> str:
        self._library.delete(name)
        return self._publish(name, None, [f"Deleted {name} and its demonstrations."])

    def _list(self, _: ListSkills.Request, response: ListSkills.Response) -> ListSkills.Response:
        response.skills, response.loaded = self._library.names(), self._loaded
        return response

    def _report(self) -> tuple[bytes, str, dict[str, object]]:
        doing = "idle" if self._take is None else f"recording {self._take.skill}: {len(self._take.longest)} frames"
        return OK, doing, {"loaded": self._loaded, "observation rate (Hz)": float(self._rate)}
