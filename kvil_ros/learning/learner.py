"""Learning a skill, and learning it again with demonstrations added or taken back."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from kvil_ros.common.errors import KvilError, unknown
from kvil_ros.common.settings import checked_values
from kvil_ros.documents.tracks import HAND, Tracks
from kvil_ros.learning.cast import Cast
from kvil_ros.learning.constraints.botched import MIN_TO_OUTVOTE
from kvil_ros.learning.paths import excursion
from kvil_ros.learning.preprocessing.smoothing import smooth
from kvil_ros.learning.review import Review, with_doubts
from kvil_ros.learning.roles import assign_roles, common_objects
from kvil_ros.learning.sequence.bimanual import is_moved_on_purpose
from kvil_ros.learning.sequence.isolation import IsolatedStep, isolated
from kvil_ros.learning.sequence.joining import joined
from kvil_ros.learning.sequence.segmentation import segmented
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.learning.step import learn_step
from kvil_ros.skill.model import Demonstration, Skill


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


def _without_idle(
    demonstrations: list[Demonstration], world: str | None, slaves: list[str]
) -> tuple[list[Demonstration], dict[str, str]]:
    """Those in which every slave moves relative to the object `world`, and why the others are left out."""
    idle = {
        d.name: f"nothing moves: the {slave} stays where it is"
        for d in demonstrations
        for slave in slaves
        if not excursion(d.movements[slave], d.movements[world] if world else None)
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
    world: str | None = master
    if not settings.master and HAND not in slaves and is_moved_on_purpose(demonstrations, master):
        world, slaves = None, [master, *slaves]
    used, left_out = _without_idle(demonstrations, world, slaves)
    cast, doubts = Cast(demonstrations, used, settings), list[str]()

    if len(slaves) == 1:
        masters = [name for name in masters if name not in slaves]
        steps = [IsolatedStep(slaves[0], used, masters, masters, [])]
        learned = [learn_step(cast, steps[0])]
    else:
        segmentation = segmented(used, slaves, world)
        cast, doubts = cast.using(list(segmentation.episodes)), segmentation.doubts
        left_out |= segmentation.odd
        steps = [step for one in segmentation.segments for step in isolated(cast, segmentation, one, masters, world)]
        if not steps:
            raise KvilError(f"{used[0].name}: nothing moves by more than the tracks' noise")
        learned = [learn_step(cast.of_step(step.demonstrations), step) for step in steps]

    skill = joined(master, demonstrations, steps, [one for one, _ in learned])
    left_out |= skill.left_out
    advice = [*(f"{name} is left out: {reason}." for name, reason in left_out.items()), *skill.advice]
    found = Review([*skill.doubts, *doubts], [remark for _, remarks in learned for remark in remarks])
    return with_doubts(replace(skill, left_out=left_out, advice=advice, settings=overrides), found)
