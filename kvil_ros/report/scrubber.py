"""A slave's whole motion as a figure with a slider: the dry run, and the takes beside it, step by step."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from importlib.resources import files

import numpy as np
import plotly.graph_objects as go

from kvil_ros.common.errors import KvilError
from kvil_ros.control.plan import Plan
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.planning.skill_motion import EVERYWHERE
from kvil_ros.planning.task_motion import plan_in_scene
from kvil_ros.report import space
from kvil_ros.report.markup import element, plot
from kvil_ros.report.surfaces import drawn_indices, triangles_of
from kvil_ros.report.takes import ShownTake
from kvil_ros.skill.model import Skill, Stage
from kvil_ros.skill.words import stage_steps

SCRIPT = f"<script>{files('kvil_ros.report').joinpath('scrubber.js').read_text('utf-8')}</script>"
_MAX_TAKES, _DENSE_SAMPLES = 5, 40
_WAY_SAMPLES, _STAY_SAMPLES, _LAP_SAMPLES, _MAX_LAPS = 20, 4, 16, 6
_ROBOT, _PEOPLE = "#e69f00", "#56b4e9"
_LESS_THAN = "\\u003c"  # in JSON, so that no name can end the script


@dataclass(frozen=True)
class _Step:
    """The way to a stage, or with `there` what the slave does at it. `shares` of its time are drawn."""

    stage: Stage
    there: bool
    sentence: str
    shares: np.ndarray


def _steps(skill: Skill, slave: str) -> list[_Step]:
    steps = []
    for stage in skill.stages[slave]:
        at_rest = _LAP_SAMPLES * min(stage.cycle.count, _MAX_LAPS) if stage.cycle else _STAY_SAMPLES
        for there, sentence in enumerate(stage_steps(skill, slave, stage)):
            steps.append(_Step(stage, bool(there), sentence, np.linspace(0, 1, at_rest if there else _WAY_SAMPLES)))
    return steps


def _sampled(step: _Step, points_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(S, P, 3), from a function of shares of the time. A way is sampled evenly in length, so that all keep abreast."""
    if step.there:
        return points_at(step.shares)
    dense = np.linspace(0, 1, _DENSE_SAMPLES)
    travelled = np.cumsum(np.r_[0, lengths(np.diff(points_at(dense), axis=0)).mean(1) + 1e-9])
    return points_at(np.interp(step.shares * travelled[-1], travelled, dense))


def _shown(take: ShownTake, step: _Step, scene: ShownTake) -> np.ndarray:
    """(S, P, 3): the slave in one take, placed on the master of the take that is the `scene`."""
    begins, ends = take.times[step.stage][step.there :][:2]
    local = _sampled(
        step, lambda shares: take.in_local_frame(take.slave, step.stage, begins + shares * (ends - begins))
    )
    return transform(scene.upright @ scene.local_frame(step.stage, np.array(scene.span[:1])), local)


def _planned(plan: Plan, step: _Step) -> np.ndarray:
    """(S, P, 3): the slave in the dry run."""
    moves = [index for index, stage in enumerate(plan.stages) if stage.shown is step.stage.shown]
    first, last = [0, *plan.ends][moves[-1 if step.there else 0] :][:2]
    return _sampled(
        step, lambda shares: transform(plan.poses[np.rint(first + shares * (last - first)).astype(int)], plan.held)
    )


def with_slider(figure: go.Figure, name: str, hint: str, captions: list[str], motions: list[np.ndarray]) -> str:
    """The HTML of a figure whose first traces go through (S, P, 3) `motions`, with one caption for each of the S."""
    millimetres = [np.rint(1000 * motion).astype(int) for motion in motions]
    # By frame, axis, trace and point.
    frames = [[[own[n, :, axis].tolist() for own in millimetres] for axis in range(3)] for n in range(len(captions))]
    data = json.dumps({"figure": name, "captions": captions, "frames": frames}, separators=(",", ":"))
    controls = f'<button>Play</button><input type="range" aria-label="Time" value="0" max="{len(captions) - 1}">'
    return (
        f'{element("p", hint, "hint")}<div class="scrubber">{plot(figure, name)}<div class="controls">{controls}</div>'
        f"<output></output></div><script>scrub({data.replace('<', _LESS_THAN)})</script>"
    )


def scrubber(skill: Skill, slave: str, name: str, first_step: int) -> str:
    """The HTML for a skill of one step, which needs `SCRIPT` before it. `name` is its figure's id."""
    takes, steps = ShownTake.all_of(skill, slave)[:_MAX_TAKES], _steps(skill, slave)
    scene, indices = takes[0], drawn_indices(skill.shapes[slave])
    objects = (slave, *skill.masters_of(slave))
    start = {one: transform(scene.upright, scene.points(one, np.array(scene.span[:1]))[0]) for one in objects}
    motions = [np.vstack([_shown(take, step, scene) for step in steps]) for take in takes]
    looks: list[dict] = [
        {"name": "the demonstrations", "color": _PEOPLE, "opacity": 0.22, "legend": one is scene} for one in takes
    ]
    hint = f"The dry run starts as {scene.demonstration.name} did. Drag to turn; click the legend to hide."
    try:
        plan = plan_in_scene(skill, slave, start, ControlSettings(**EVERYWHERE))
        motions.insert(0, np.vstack([_planned(plan, step) for step in steps]))
        looks.insert(0, {"name": "the dry run", "color": _ROBOT})
    except KvilError as error:
        hint = f"There is no dry run: {error}."
    hint += "" if scene.knows_up or skill.planar else " Which way is up is a guess."

    triangles, keypoint = triangles_of(skill.shapes[slave][indices]), skill.goal_of(slave).constraints[0].keypoint
    traces = [space.surface(motion[0, indices], triangles, **look) for motion, look in zip(motions, looks)]
    traces += [
        space.lines([motion[:, keypoint]], look["name"], look["color"], 3) for motion, look in zip(motions, looks)
    ]
    for master in objects[1:]:
        points = start[master][drawn_indices(start[master])]
        traces.append(space.surface(points, triangles_of(points), escape(master), color=space.MASTER_COLOR))
    everything = np.vstack([*(motion.reshape(-1, 3) for motion in motions), *start.values()])
    if scene.knows_up:
        traces.append(space.table(everything, min(points[:, 2].min() for points in start.values())))
    figure = go.Figure(traces, space.layout(everything, scene.viewing_side, skill.planar))

    captions = [f"{number}. {step.sentence}" for number, step in enumerate(steps, first_step) for _ in step.shares]
    return with_slider(figure, name, hint, captions, [motion[:, indices] for motion in motions])
