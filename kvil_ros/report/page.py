"""The report of a skill."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from kvil_ros.common.files import PathLike
from kvil_ros.report.figure import stage_figure
from kvil_ros.report.markup import element, image_url, listing, plot, write_page
from kvil_ros.report.photograph import photograph
from kvil_ros.report.scrubber import SCRIPT, scrubber
from kvil_ros.report.takes import ShownTake, step_alone
from kvil_ros.report.whole_task import whole_task
from kvil_ros.skill.model import GOAL, VIA, Skill, Stage
from kvil_ros.skill.words import constraint_sentence, destination, grip_steps

_LAST_IMAGE = 1500  # milliseconds for which an animation rests at its end
_PHOTO_HINT = (
    "A dot is a keypoint, and a ring, line or sheet is where it must end. The white shape is the object there."
)


@dataclass(frozen=True)
class Run:
    """An execution to show: lines of text, and (H, W, 3) RGB images taken `period` seconds apart."""

    lines: Sequence[str]
    images: Sequence[np.ndarray]
    period: float


def _animation(run: Run) -> str:
    if not run.images:
        return ""
    first, *rest = (Image.fromarray(image) for image in run.images)
    durations, buffer = [round(1000 * run.period)] * len(rest) + [_LAST_IMAGE], io.BytesIO()
    first.save(buffer, "WEBP", save_all=True, append_images=rest, duration=durations, quality=65, method=2)
    return f'<img alt="The run, as perception saw it" src="{image_url("webp", buffer.getvalue())}">'


def _constrained(skill: Skill) -> Iterator[tuple[Skill, str, Stage, str]]:
    """The stages that have constraints of their own, each with the skill of its step, its slave and a heading."""
    for step in skill.sequence:
        alone = step_alone(skill, step)
        for stage in alone.stages[step.slave]:
            if stage.joint is not None:
                yield alone, step.slave, stage, f"The {step.slave} on its joint with the {stage.master}"
            elif stage.role == GOAL:
                yield alone, step.slave, stage, f"The {step.slave} at {destination(step.slave, stage)}"
            elif stage.role == VIA:
                yield alone, step.slave, stage, f"The {step.slave} at the via-point {stage.phase:.0%} of the way"


def _learned(skill: Skill) -> Iterator[str]:
    yield from (element("h2", "What was learned"), listing(skill.steps(), "ol"))
    for alone, slave, stage, heading in _constrained(skill):
        yield element("h3", heading)
        if (take := ShownTake.all_of(alone, slave)[0]).demonstration.photo is not None:
            yield photograph(take, stage)
        else:
            yield listing(constraint_sentence(alone, slave, stage, constraint) for constraint in stage.constraints)
    photographed = any(demonstration.photo is not None for demonstration in skill.demonstrations)
    yield element("p", _PHOTO_HINT if photographed else "These tracks came without a photograph to draw on.", "hint")


def _motions(skill: Skill) -> Iterator[str]:
    yield SCRIPT
    step = skill.sequence[0]
    if len(skill.sequence) > 1 or step.riders or step.slave in skill.masters_of(step.slave):
        yield from (element("h2", "The whole task, step by step"), whole_task(skill, "motion0"))
    else:
        html = scrubber(skill, step.slave, "motion0", first_step=len(grip_steps(skill, step.slave)[0]) + 1)
        yield from (element("h2", f"The {step.slave}'s motion, step by step"), html)


def _agreement(skill: Skill) -> Iterator[str]:
    yield element("h2", "Where the demonstrations agree")
    yield element(
        "p", "They are aligned on the target. A point with little spread ended in one place every time.", "hint"
    )
    for number, (alone, slave, stage, heading) in enumerate(_constrained(skill)):
        yield from (element("h3", heading), plot(stage_figure(alone, slave, stage), f"stage{number}"))


def _verdict(skill: Skill) -> list[str]:
    """Whether a robot may run the skill, and what to do next."""
    if skill.doubts:
        parts = [element("h2", "This skill failed its own check", "doubt"), listing(skill.doubts)]
    else:
        parts = [element("h2", "This skill passed its own check")]
        parts += [element("p", "It reproduces its demonstrations. Try it with kvil plan, and then slowly on the arm.")]
    advice = [line for line in skill.advice if line not in skill.doubts]
    if advice or not skill.doubts:
        parts += [element("h3", "What to show next"), listing(advice or ["Nothing: the demonstrations vary enough."])]
    return parts


def write_report(skill: Skill, title: str, path: PathLike, run: Run | None = None) -> None:
    """Write a skill's page, atomically."""
    parts = _verdict(skill)
    if run is not None:
        parts = [element("h2", "The run"), listing(run.lines), _animation(run), *parts]
    parts += [*_learned(skill), *_motions(skill), *_agreement(skill)]
    names = (d.name + " (left out)" * (d.name in skill.left_out) for d in skill.demonstrations)
    parts += [element("h2", "Demonstrations"), listing(names, "ol")]
    write_page(title, parts, path)
