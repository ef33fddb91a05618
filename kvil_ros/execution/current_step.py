"""Which step of a skill comes next, and the skill with which the arm does that step alone."""

from contextlib import suppress
from dataclasses import dataclass, replace

from kvil_ros.common.errors import NotReadyError
from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.planning.admission import check_observed, objects_of
from kvil_ros.planning.remaining import Objects, is_done, may_be_skipped, stages_left
from kvil_ros.planning.skill_motion import whole_object
from kvil_ros.skill.model import Skill


@dataclass(frozen=True, eq=False)
class CurrentStep:
    """A goal is at the step of a `skill` with the index `step`. That is the count of steps once all are done."""

    skill: Skill
    step: int = 0

    @property
    def is_over(self) -> bool:
        """Whether no step is left."""
        return self.step >= len(self.skill.sequence)

    @property
    def is_last(self) -> bool:
        """Whether no step follows."""
        return self.step >= len(self.skill.sequence) - 1

    @property
    def slave(self) -> str:
        """The object that this step moves."""
        return self.skill.sequence[self.step].slave

    @property
    def label(self) -> str:
        """Such as "step 2 of 3: ", to put before a message. Empty if the skill has one step."""
        count = len(self.skill.sequence)
        return f"step {self.step + 1} of {count}: " if count > 1 and not self.is_over else ""

    def alone(self) -> Skill:
        """A skill of this step alone.

        Unless it is the last, its object is let go, since the gripper is needed again.
        """
        skill, slave = self.skill, self.slave
        alone = skill.with_stages(slave, skill.stages_of(skill.sequence[self.step]))
        if self.is_last:
            return alone
        return replace(alone, grips={slave: replace(skill.grip_of(slave), lets_go=True)})

    def is_of(self, skill: Skill) -> bool:
        """Whether `skill` is the same one as ours. Their contents are compared, since each goal loads it anew."""

        def key(one: Skill) -> list[bytes]:
            return [stage.constraints[0].positions.tobytes() for own in one.stages.values() for stage in own]

        return key(skill) == key(self.skill)

    def _objects(self, names: list[str], seen: Observation, settings: ControlSettings) -> Objects:
        """By name, all (P, 3) points of those objects. Raises a `NotReadyError` unless perception is sure of each."""
        check_observed(self.skill, names, seen, settings.min_confidence)
        return {name: whole_object(self.skill, name, seen.points[name]) for name in names}

    def _is_shown_done(self, seen: Observation, settings: ControlSettings) -> bool:
        """Whether an observation shows this step done. Raises a `NotReadyError` if it is not sure of its objects."""
        objects = self._objects(objects_of(self.alone(), self.slave), seen, settings)
        return not stages_left(self.skill, self.skill.sequence[self.step], objects, settings.max_residual)

    def past_what_is_done(self, seen: Observation, settings: ControlSettings) -> "CurrentStep":
        """At the first step from here on that an observation does not show to be done.

        Raises a `NotReadyError` if perception is not sure of the objects that would tell.
        """
        skill, current = self.skill, self
        if self.step == 0 and len(skill.sequence) > 1:
            with suppress(NotReadyError):  # some objects are hidden until a step has been done
                if is_done(skill, self._objects(list(skill.shapes), seen, settings), settings.max_residual):
                    return CurrentStep(skill, len(skill.sequence))
        while not current.is_over and may_be_skipped(skill, skill.sequence[current.step]):
            if not current._is_shown_done(seen, settings):
                break
            current = CurrentStep(skill, current.step + 1)
        return current

    def resumed(self, seen: Observation, settings: ControlSettings) -> "CurrentStep":
        """This step, unless an observation shows that an earlier one has been undone, as by shutting the drawer."""
        last_steps = {step.slave: number for number, step in enumerate(self.skill.sequence[: self.step])}
        for number in sorted(number for slave, number in last_steps.items() if slave != self.slave):
            earlier = CurrentStep(self.skill, number)
            with suppress(NotReadyError):  # the arm may hide them
                if may_be_skipped(self.skill, self.skill.sequence[number]) and not earlier._is_shown_done(
                    seen, settings
                ):
                    return earlier
        return self

    def next_in_view(self, seen: Observation, settings: ControlSettings) -> "CurrentStep":
        """As `past_what_is_done`, and perception must also be sure of the objects of the step that comes next."""
        current = self.past_what_is_done(seen, settings)
        if not current.is_over:
            check_observed(self.skill, objects_of(current.alone(), current.slave), seen, settings.min_confidence)
        return current
