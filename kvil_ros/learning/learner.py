"""Learning a skill, and learning it again with demonstrations added or taken back."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePath
from typing import Any

import numpy as np

from kvil_ros.errors import KvilError, unknown
from kvil_ros.learning.advice import advise
from kvil_ros.learning.botched import MIN_TO_OUTVOTE, find_botched
from kvil_ros.learning.paths import excursion, trace
from kvil_ros.learning.roles import assign_roles, common_objects
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.learning.shapes import gather
from kvil_ros.learning.smoothing import smooth
from kvil_ros.learning.stages import SlaveStudy
from kvil_ros.settings import checked_values
from kvil_ros.skill.frames import local_frames
from kvil_ros.skill.model import Demonstration, Skill
from kvil_ros.tracks import HAND, Tracks


def learn(demonstrations: Sequence[Tracks], settings: Mapping[str, Any] | None = None) -> Skill:
    """The skill that the demonstrations show. `settings` overrides the defaults listed in docs/reference.md."""
    return _learn(_smoothed(demonstrations, []), dict(settings or {}))


def update(
    skill: Skill,
    demonstrations: Sequence[Tracks] = (),
    without: Sequence[str | int] = (),
    settings: Mapping[str, Any] | None = None,
) -> Skill:
    """What `learn` would give for the skill's demonstrations and the new ones.

    `without` takes some back, by name or by number from 1.
    """
    names = [demonstration.name for demonstration in skill.demonstrations]
    taken_back = {_identify(str(label), names) for label in without}
    kept = [demonstration for demonstration in skill.demonstrations if demonstration.name not in taken_back]
    return _learn(kept + _smoothed(demonstrations, [d.name for d in kept]), skill.settings | dict(settings or {}))


def _identify(label: str, names: list[str]) -> str:
    if label.isdecimal() and label not in names and 1 <= int(label) <= len(names):
        return names[int(label) - 1]
    file = PurePath(label).name
    for matches in (
        [n for n in names if n == label],
        [n for n in names if file in (PurePath(n).name, PurePath(n).stem)],
    ):
        if len(matches) == 1:
            return matches[0]
    raise unknown("demonstration", label, names)


def _smoothed(tracks: Sequence[Tracks], taken: list[str]) -> list[Demonstration]:
    names = list(taken)
    for one in tracks:
        name = one.name or f"demonstration {len(names) + 1}"
        while name in names:
            name += " (again)"
        names.append(name)
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(smooth, tracks, names[len(taken) :]))


def _studies(
    used: list[Demonstration], master: str, slaves: list[str], settings: LearningSettings
) -> dict[str, SlaveStudy]:
    """In the order in which the slaves move."""
    reference = gather([demonstration.movements[master] for demonstration in used])
    rows = np.arange(len(reference.canonical))
    frames = np.array(
        [local_frames(reference.canonical, m.shape_at(m.time[-1:])[0], rows) for m in reference.movements]
    )
    studies = {}
    for name in slaves:
        category = gather([demonstration.movements[name] for demonstration in used])
        paths = [
            trace(own, other, retreats=name == HAND) for own, other in zip(category.movements, reference.movements)
        ]
        studies[name] = SlaveStudy(paths, frames, category, reference, used[0].planar, settings)
    return dict(sorted(studies.items(), key=lambda item: np.mean([path.time_at(0.5) for path in item[1].paths])))


def _learn(demonstrations: list[Demonstration], overrides: dict[str, Any]) -> Skill:
    if not demonstrations:
        raise KvilError("no demonstration to learn from")
    overrides = checked_values(LearningSettings, overrides)
    settings = LearningSettings(**overrides)
    master, slaves = assign_roles(demonstrations, common_objects(demonstrations), settings.master)
    idle = {
        d.name: f"nothing moves: the {slave} stays where it is"
        for d in demonstrations
        for slave in slaves
        if not excursion(d.movements[slave], d.movements[master])
    }
    used = [demonstration for demonstration in demonstrations if demonstration.name not in idle]
    if idle and len(used) < MIN_TO_OUTVOTE:
        raise KvilError(": ".join(next(iter(idle.items()))))

    studies = _studies(used, master, slaves, settings)
    goals = {slave: study.moment(np.ones(len(used))) for slave, study in studies.items()}
    odd = {used[index].name: reason for goal in goals.values() for index, reason in find_botched(goal).items()}
    outvoted = settings.leave_out and len(used) - len(odd) >= MIN_TO_OUTVOTE
    if odd and outvoted:
        used = [demonstration for demonstration in used if demonstration.name not in odd]
        studies = _studies(used, master, slaves, settings)
        goals = {slave: study.moment(np.ones(len(used))) for slave, study in studies.items()}

    left_out = idle | (odd if outvoted else {})
    stages = {slave: study.stages(goals[slave]) for slave, study in studies.items()}
    advice = [f"{name} is left out: {reason}." for name, reason in left_out.items()]
    advice += [f"{name} may be botched: {reason}. It was kept." for name, reason in odd.items() if not outvoted]
    advice += [line for slave in stages for line in advise(slave, master, goals[slave], stages[slave][-1])]
    shapes = {master: goals[slaves[0]].master.canonical} | {
        slave: study.slave.canonical for slave, study in studies.items()
    }
    return Skill(master, shapes, stages, demonstrations, left_out, list(dict.fromkeys(advice)), overrides)
