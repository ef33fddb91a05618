"""Learning a skill, and learning it again with demonstrations added or taken back."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import PurePath
from typing import Any

from kvil_ros.errors import KvilError, unknown
from kvil_ros.learning.advice import advise
from kvil_ros.learning.botched import MIN_TO_OUTVOTE, find_botched
from kvil_ros.learning.cast import Cast
from kvil_ros.learning.handling import with_handling
from kvil_ros.learning.itinerary import Surveyor
from kvil_ros.learning.paths import excursion
from kvil_ros.learning.review import reviewed
from kvil_ros.learning.roles import assign_roles, common_objects
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.learning.smoothing import smooth
from kvil_ros.learning.stages import SlaveStudy, is_anchored
from kvil_ros.learning.takes import Take, takes_of
from kvil_ros.settings import checked_values
from kvil_ros.skill.model import GOAL, Demonstration, Skill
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
    demonstrations: list[Demonstration], takes: dict[str, list[Take]], masters: list[str], settings: LearningSettings
) -> dict[str, SlaveStudy]:
    """In the order in which the slaves move. `masters` are the objects that they may be brought to."""
    used = {take.demonstration for own in takes.values() for take in own}
    cast, studies = Cast(demonstrations, [d for d in demonstrations if d in used], settings), {}
    for slave, own in takes.items():
        surveyor = Surveyor(slave, [name for name in masters if name != slave], partial(is_anchored, cast, slave))
        studies[slave] = SlaveStudy(cast, slave, surveyor.itinerary(own))
    return dict(sorted(studies.items(), key=lambda item: item[1].halfway_time))


def _botched(study: SlaveStudy) -> dict[str, str]:
    takes = study.itinerary.takes
    return {takes[index].name: reason for goal in study.goals for index, reason in find_botched(goal).items()}


def _without_idle(
    demonstrations: list[Demonstration], master: str, slaves: list[str]
) -> tuple[list[Demonstration], dict[str, str]]:
    """Those in which every slave moves, and why the others are left out."""
    idle = {
        d.name: f"nothing moves: the {slave} stays where it is"
        for d in demonstrations
        for slave in slaves
        if not excursion(d.movements[slave], d.movements[master])
    }
    used = [demonstration for demonstration in demonstrations if demonstration.name not in idle]
    if idle and len(used) < MIN_TO_OUTVOTE:
        raise KvilError(": ".join(next(iter(idle.items()))))
    return used, idle


def _learn(demonstrations: list[Demonstration], overrides: dict[str, Any]) -> Skill:
    if not demonstrations:
        raise KvilError("no demonstration to learn from")
    overrides = checked_values(LearningSettings, overrides)
    settings, names = LearningSettings(**overrides), common_objects(demonstrations)
    master, slaves = assign_roles(demonstrations, names, settings.master)
    masters = [master, *(name for name in names if name not in (master, HAND) and not settings.master)]
    used, left_out = _without_idle(demonstrations, master, slaves)
    takes = {
        slave: [take for d in used for take in takes_of(d, slave, master, [n for n in masters[1:] if n != slave])]
        for slave in slaves
    }

    studies = _studies(demonstrations, takes, masters, settings)
    left_out |= {name: reason for study in studies.values() for name, reason in study.itinerary.odd.items()}
    odd = {name: reason for study in studies.values() for name, reason in _botched(study).items()}
    others = {slave: [take for take in own if take.name not in left_out | odd] for slave, own in takes.items()}
    outvoted = settings.leave_out and min(map(len, others.values())) >= MIN_TO_OUTVOTE
    if odd and outvoted:
        studies, left_out = _studies(demonstrations, others, masters, settings), left_out | odd

    advice = [f"{name} is left out: {reason}." for name, reason in left_out.items()]
    advice += [f"{name} may be botched: {reason}. It was kept." for name, reason in odd.items() if not outvoted]
    stages = {slave: study.stages() for slave, study in studies.items()}
    for slave, study in studies.items():
        advice += study.itinerary.advice
        for goal, stage in zip(study.goals, (stage for stage in stages[slave] if stage.role == GOAL)):
            advice += advise(slave, stage.master, goal, stage)
    visited = [stage.master for own in stages.values() for stage in own]
    master = master if master in visited else visited[0]
    shapes = {name: studies[slaves[0]].cast.category(name).canonical for name in (master, *visited, *stages)}
    skill = Skill(master, shapes, stages, demonstrations, left_out, list(dict.fromkeys(advice)), overrides)
    return reviewed(with_handling(skill), {slave: study.itinerary for slave, study in studies.items()})
