"""Records demonstrations, learns and keeps skills, and publishes the one that is loaded."""

from array import array
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from kvil_ros import msg
from kvil_ros.errors import KvilError
from kvil_ros.learning.library import Library
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.nodes.base import LATCHED, OK, Diagnostics, Rate, declare, polled, take
from kvil_ros.nodes.messages import observation_of
from kvil_ros.nodes.parameters import LearnerParameters
from kvil_ros.skill.file import skill_to_bytes
from kvil_ros.skill.model import Skill
from kvil_ros.srv import ListSkills, SkillCommand
from kvil_ros.tracks import TrackCollector

MAX_FRAMES = 18_000  # ten minutes at 30 Hz


class _Take:
    """One demonstration as it comes in. When time goes back or the frame changes, the longest run is kept."""

    def __init__(self, skill: str) -> None:
        self.skill, self.model_id = skill, ""
        self.longest = self._current = TrackCollector()
        self._source = ("", "")

    def add(self, message: Any) -> None:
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
    def __init__(self) -> None:
        super().__init__("kvil_learner")
        parameters, self._settings = declare(self, LearnerParameters, LearningSettings, self._configure)
        self._library = Library(Path(parameters.skills).expanduser())
        self._take: _Take | None = None
        self._loaded, self._rate = "", Rate()
        self._observations = polled(self, msg.Observation, "kvil/observation", 100)
        self._skills = self.create_publisher(msg.Skill, "kvil/skill", LATCHED)
        self._lessons = self.create_publisher(msg.Lesson, "kvil/lesson", LATCHED)
        self._diagnostics = Diagnostics(self, self._report)
        if parameters.skill:
            self._load(parameters.skill)
        commands: dict[str, Callable[[str], str]] = {
            "start_demonstration": self._start,
            "discard_demonstration": self._discard,
            "learn": lambda name: self._load(name, again=True),
            "load_skill": self._load,
            "delete_skill": self._delete,
        }
        for service, command in commands.items():
            self.create_service(SkillCommand, f"kvil/{service}", self._answering(command))
        self.create_service(Trigger, "kvil/stop_demonstration", self._answering(lambda _: self._stop()))
        self.create_service(ListSkills, "kvil/list_skills", self._list)

    def tick(self, executor: Any) -> None:
        executor.spin_once(0.02)
        self._receive()
        self._diagnostics.update()

    def _receive(self) -> None:
        while message := take(self._observations):
            self._rate.tick()
            if self._take is not None:
                self._take.add(message)

    def _configure(self, settings: LearningSettings) -> None:
        self._settings = settings

    def _answering(self, command: Callable[[str], str]) -> Callable[[Any, Any], Any]:
        def answer(request: Any, response: Any) -> Any:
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
        self._take = _Take(name)
        return f"Recording a demonstration of {name}."

    def _stop(self) -> str:
        recorded = self._take
        if recorded is None:
            raise KvilError("no demonstration is being recorded")
        if len(recorded.longest) < 2 or not recorded.longest.present():
            self._take = None
            raise KvilError("perception saw nothing while recording; try `kvil doctor`")
        # If the disk is full, the recording stays in memory for another try.
        path = self._library.add(recorded.skill, recorded.longest.tracks(recorded.model_id, recorded.skill))
        self._take = None
        try:
            return f"Saved {path}.\n{self._load(recorded.skill)}"
        except KvilError as error:
            raise KvilError(f"saved {path}, but cannot learn until it is discarded: {error}") from error

    def _discard(self, name: str) -> str:
        if self._take is not None and name in ("", self._take.skill):
            self._take = None
            return "Discarded the demonstration that was being recorded."
        path = self._library.discard_last(name)
        return f"Moved it to {path}.\n{self._publish(name, *self._library.refresh(name, self._overrides()))}"

    def _overrides(self) -> dict[str, Any]:
        defaults = asdict(LearningSettings())
        return {key: value for key, value in asdict(self._settings).items() if value != defaults[key]}

    def _load(self, name: str, again: bool = False) -> str:
        skill, changes = self._library.refresh(name, asdict(self._settings) if again else self._overrides(), again)
        if skill is None:
            raise KvilError(f"{name} has no demonstration")
        return self._publish(name, skill, changes)

    def _publish(self, name: str, skill: Skill | None, changes: list[str]) -> str:
        lesson = msg.Lesson(skill=name, changes=changes)
        if skill is not None:
            lesson.demonstrations, lesson.constraints, lesson.advice = (
                len(skill.demonstrations),
                skill.describe(),
                skill.advice,
            )
            self._loaded = name
            self._skills.publish(msg.Skill(name=name, data=array("B", skill_to_bytes(skill))))
        elif name == self._loaded:
            self._loaded = ""
            self._skills.publish(msg.Skill())
        self._lessons.publish(lesson)
        return "\n".join([*lesson.changes, *lesson.constraints, *lesson.advice])

    def _delete(self, name: str) -> str:
        self._library.delete(name)
        return self._publish(name, None, [f"Deleted {name} and its demonstrations."])

    def _list(self, _: Any, response: Any) -> Any:
        response.skills, response.loaded = self._library.names(), self._loaded
        return response

    def _report(self) -> tuple[bytes, str, dict[str, object]]:
        doing = "idle" if self._take is None else f"recording {self._take.skill}: {len(self._take.longest)} frames"
        return OK, doing, {"loaded": self._loaded, "observation rate (Hz)": float(self._rate)}
