"""A task of several steps, or of two hands, as one figure with a slider: the dry run of every object on one clock."""

from html import escape

import numpy as np
import plotly.graph_objects as go

from kvil_ros.common.errors import KvilError
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.rigid import transform
from kvil_ros.planning.skill_motion import EVERYWHERE
from kvil_ros.planning.task_motion import StepMotion, TaskMotion
from kvil_ros.report import space
from kvil_ros.report.markup import element
from kvil_ros.report.scrubber import with_slider
from kvil_ros.report.surfaces import drawn_indices, triangles_of
from kvil_ros.report.takes import ShownTake, step_alone
from kvil_ros.skill.model import Skill
from kvil_ros.skill.words import stage_steps

_SAMPLES = 30  # of each hand's step
_COLORS = ("#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")  # of the objects that move


def _caption(skill: Skill, motion: StepMotion, frame: int) -> str:
    """What each hand does in one frame of a step."""
    sentences = []
    for step, plan in motion.plans.items():
        move = min(int(np.searchsorted(plan.time[plan.ends], motion.plan_times[step][frame])), len(plan.ends) - 1)
        stage = next(stage for stage in skill.stages_of(step) if stage.shown is plan.stages[move].shown)
        has_arrived = move > 0 and plan.stages[move - 1].shown is stage.shown
        sentences.append(list(stage_steps(skill, step.slave, stage))[-1 if has_arrived else 0])
    return " The other hand: ".join(sentences)


def _dry_run(skill: Skill, start: dict[str, np.ndarray]) -> tuple[list[str], dict[str, np.ndarray]]:
    """S captions, and for each object that moves the (S, P, 3) points that are drawn of it."""
    captions, frames = ["At the start."], {name: [points[drawn_indices(points)]] for name, points in start.items()}
    moved = set[str]()
    for motion in TaskMotion(skill, start, ControlSettings(**EVERYWHERE)):
        samples = np.linspace(0, len(motion.time) - 1, 1 + _SAMPLES * len(motion.plans)).astype(int)[1:]
        captions += [_caption(skill, motion, frame) for frame in samples]
        moved |= set(motion.displacements)
        for name, own in frames.items():
            displacement = motion.displacements.get(name)
            own += [own[-1]] * len(samples) if displacement is None else [*transform(displacement[samples], own[-1])]
    return captions, {name: np.array(own) for name, own in frames.items() if name in moved}


def whole_task(skill: Skill, name: str) -> str:
    """The HTML, which needs the scrubber's `SCRIPT` before it. `name` is its figure's id."""
    first = skill.sequence[0]
    scene = ShownTake.all_of(step_alone(skill, first), first.slave)[0]
    start = {one: scene.points(one, np.zeros(1))[0] for one in skill.shapes}
    for rider in {rider for step in skill.sequence for rider in step.riders} - set(start):
        points = scene.demonstration.movements[rider].points_at(np.zeros(1))[0]
        start[rider] = points[np.isfinite(points[:, 0])]
    start = {one: transform(scene.upright, points) for one, points in start.items()}
    try:
        captions, motions = _dry_run(skill, start)
    except KvilError as error:
        return element("p", f"There is no dry run: {error}.", "hint")

    traces = [
        space.surface(motion[0], triangles_of(motion[0]), escape(one), color=_COLORS[number % len(_COLORS)])
        for number, (one, motion) in enumerate(motions.items())
    ]
    for one in (one for one in start if one not in motions):
        points = start[one][drawn_indices(start[one])]
        traces.append(space.surface(points, triangles_of(points), escape(one), color=space.MASTER_COLOR, opacity=0.4))
    everything = np.vstack([*(motion.reshape(-1, 3) for motion in motions.values()), *start.values()])
    if scene.knows_up:
        traces.append(space.table(everything, min(points[:, 2].min() for points in start.values())))
    figure = go.Figure(traces, space.layout(everything, scene.viewing_side, skill.planar))
    hint = f"The dry run starts as {scene.demonstration.name} did. Drag to turn; click the legend to hide."
    hint += "" if scene.knows_up or skill.planar else " Which way is up is a guess."
    return with_slider(figure, name, hint, captions, list(motions.values()))
