"""A skill's takes, as points in the frames in which they are drawn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, transform, unit
from kvil_ros.skill.frames import completed, local_frames
from kvil_ros.skill.model import Demonstration, Skill, Stage, Step, start_of

_Z = np.array([0.0, 0.0, 1.0])
_SAMPLES = 40
_LIFT = 0.01  # metres by which a way must arch to show which way is up
_NEARLY_Z = 0.85  # the cosine from which such an arch is taken to mean the z axis


def step_alone(skill: Skill, step: Step) -> Skill:
    """A skill of that one step. A master that itself moves in the step gives way to a copy at its start."""
    stages, follower = skill.stages_of(step), skill.follower_of(step)
    moving = {stage.master for stage in stages} & {step.slave, follower.slave if follower else ""}
    demonstrations = list(skill.demonstrations)
    for number, begins, _ in stages[0].shown[::-1] if moving else ():
        movements, time = dict(skill.demonstrations[int(number)].movements), np.array([begins])
        for name in moving:
            movements[start_of(name)] = replace(
                movements[name], time=time, poses=movements[name].poses_at(time), flex=None
            )
        demonstrations[int(number)] = replace(skill.demonstrations[int(number)], movements=movements)
    stages = [replace(stage, master=start_of(stage.master)) if stage.master in moving else stage for stage in stages]
    shapes = skill.shapes | {start_of(name): skill.shapes[name] for name in moving}
    return replace(skill.with_stages(step.slave, stages), shapes=shapes, demonstrations=demonstrations)


@dataclass(frozen=True, eq=False)
class ShownTake:
    """The `number`th take of one slave, counted from 0. Points are in its recording's frame unless said otherwise."""

    skill: Skill
    slave: str
    number: int

    @staticmethod
    def all_of(skill: Skill, slave: str) -> list["ShownTake"]:
        """Those with a photograph first."""
        takes = [ShownTake(skill, slave, number) for number in range(len(skill.stages[slave][0].shown))]
        return sorted(takes, key=lambda take: take.demonstration.photo is None)

    @property
    def demonstration(self) -> Demonstration:
        """Of which it is the whole, or one repetition."""
        return self.skill.demonstrations[int(self.skill.stages[self.slave][0].shown[self.number, 0])]

    @cached_property
    def times(self) -> dict[Stage, tuple[float, float, float]]:
        """Per stage: when the way there begins, when it ends, and when the slave leaves again."""
        stages = self.skill.stages[self.slave]
        begins, ends = np.array([stage.shown[self.number, 1:] for stage in stages]).T
        if len(stages) > 1 and np.ptp(begins) == 0:  # a skill of format 1 has only the whole take's times
            ends = begins + (ends - begins) * [stage.phase for stage in stages]
            begins = np.r_[begins[0], ends[:-1]]
        cycle = stages[-1].cycle
        leaves = np.r_[begins[1:], ends[-1] + (cycle.count * cycle.period if cycle else 0.0)]
        return {stage: (begin, end, leave) for stage, begin, end, leave in zip(stages, begins, ends, leaves)}

    @property
    def span(self) -> tuple[float, float]:
        """The times of its beginning and its end."""
        stages = self.skill.stages[self.slave]
        return self.times[stages[0]][0], self.times[stages[-1]][2]

    def points(self, name: str, time: np.ndarray) -> np.ndarray:
        """(T, P, 3) of an object, with the points that were never seen filled in."""
        movement = self.demonstration.movements[name]
        shape = completed(self.skill.shapes[name], movement.shape)
        return transform(movement.poses_at(time), shape + np.nan_to_num(movement.shape_at(time) - movement.shape))

    def local_frame(self, stage: Stage, time: np.ndarray) -> np.ndarray:
        """(T, 4, 4): the poses of a stage's local frame."""
        master, canonical = self.demonstration.movements[stage.master], self.skill.shapes[stage.master]
        return master.poses_at(time) @ local_frames(
            canonical, completed(canonical, master.shape), np.array([stage.frame])
        )

    def in_local_frame(self, name: str, stage: Stage, time: np.ndarray) -> np.ndarray:
        """(T, P, 3) of an object, in a stage's local frame."""
        return transform(invert(self.local_frame(stage, time)), self.points(name, time))

    @property
    def knows_up(self) -> bool:
        """Whether its photograph shows what the objects stand on."""
        return self.demonstration.photo is not None and bool(self.demonstration.photo.up.any())

    @cached_property
    def up(self) -> np.ndarray:
        """(3,). Without a photograph, it is a guess: the side to which the first keypoint's way arches, or else z."""
        if self.demonstration.photo is not None and self.knows_up:
            return self.demonstration.photo.up
        stage = self.skill.stages[self.slave][0]
        begins, ends, _ = self.times[stage]
        path = self.points(self.slave, np.linspace(begins, ends, _SAMPLES))[:, stage.constraints[0].keypoint]
        chord = unit(path[-1] - path[0])
        arch = np.cross(np.cross(chord, path - path[0]), chord).mean(0)
        return _Z if self.skill.planar or lengths(arch) < _LIFT or unit(arch) @ _Z > _NEARLY_Z else unit(arch)

    @cached_property
    def upright(self) -> np.ndarray:
        """(4, 4), to a frame with z up whose origin is in the middle of the slave's first master."""
        turn = rotation_between(self.up, _Z)
        master = self.points(self.skill.stages[self.slave][0].master, np.array(self.span[:1]))[0]
        return pose_from(turn, -turn @ master.mean(0))

    @property
    def viewing_side(self) -> np.ndarray:
        """(3,), level in that frame: across the slave's way, and on the camera's side if that is known."""
        x, y, _ = transform(self.upright, self.points(self.slave, np.array(self.span[:1]))[0].mean(0))
        side, photo = unit(np.array([-y, x + 1e-9, 0.0])), self.demonstration.photo
        return -side if photo is not None and transform(self.upright, photo.eye) @ side < 0 else side
