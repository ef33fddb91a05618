"""A table with three objects to put away, by two skills: two cups go on saucers, and a stick into a roll."""

from dataclasses import replace

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from
from kvil_ros.sim.cell import standing
from kvil_ros.sim.layout import Layout, camera_facing, prop, stream
from kvil_ros.sim.on_table import TableTrial
from kvil_ros.sim.parts import Body, turn
from kvil_ros.sim.props import rests
from kvil_ros.sim.tasks.insert import Inserting
from kvil_ros.sim.tasks.judge import Check
from kvil_ros.sim.tasks.place import PLACE, Placing

_PAIRS = (("saucer", "cup"), ("saucer 2", "cup 2"), ("roll", "stick"))  # each a target, and what belongs there
_ROWS = 0.44, 0.66  # metres from the arm's base: of the targets, and of what is moved
_SPACING, _JITTER = 0.24, 0.015  # metres between two objects of a row, and by which each is out of line


class _Tidying(Placing, Inserting):
    def verdict(self) -> Check:
        """The conditions of both tasks."""
        return Placing.verdict(self) | Inserting.verdict(self)


def _layout(rng: np.random.Generator) -> Layout:
    """New instances in two rows before the arm, with the stick and its roll at either end."""
    placed: dict[str, tuple[Body, np.ndarray]] = {}
    for pair, side in zip(_PAIRS, rng.choice((-1, 1)) * _SPACING * np.array([-1, 0, 1])):
        for name, distance in zip(pair, _ROWS):
            body, (x, y) = prop(name.split()[0], rng), (distance, side) + rng.uniform(-_JITTER, _JITTER, 2)
            pose = standing(x, y, np.pi / 2 + rng.uniform(-0.5, 0.5))
            placed[name] = body, pose @ pose_from(turn("y", 180), body.marks["tip"]) if name == "stick" else pose
    holder = rests({"stick": placed["stick"][0]}, {"stick": placed["stick"][1]})
    (saucer, to_world), (cup, start) = placed.pop("saucer"), placed.pop("cup")
    camera = camera_facing(np.array([0.55, 0, 0.15]), rng.uniform(-0.1, 0.1), rng.uniform(0.6, 0.7), 1.0)
    task = replace(PLACE, judge=_Tidying)
    return Layout(task, saucer, cup, to_world, invert(to_world) @ start, camera, [], holder, extras=placed)


class UntidyTrial(TableTrial):
    """`seed` chooses the instances, their places and the viewpoint. `robot` is ur5e or fr3."""

    def __init__(self, seed: int, robot: str = "ur5e") -> None:
        rng = stream("untidy", seed)
        super().__init__(_layout(rng), rng, robot)

    def watch(self) -> None:
        """Also take the object that is nearest to the tool for its load, the grip on which is no hit."""
        tool = self.arm.tool_to_world[:2, 3]
        distances = {name: float(lengths(self.cell.pose_of(name)[:2, 3] - tool)) for _, name in _PAIRS}
        self.gauge.set_load(min(distances, key=distances.__getitem__))
        super().watch()
