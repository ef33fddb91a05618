"""The skill file (docs/formats.md)."""

import io
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from kvil_ros.common.archive import pack_document, parsing, read_document
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import PathLike, write_bytes
from kvil_ros.documents.photo import Photo
from kvil_ros.skill.cycle import Cycle
from kvil_ros.skill.guide import Guide
from kvil_ros.skill.joint import KINDS, Joint
from kvil_ros.skill.manifold import MAX_VERTICES, Manifold
from kvil_ros.skill.model import (
    GOAL,
    ROLES,
    TOUCHES,
    TYPES,
    VIA,
    Constraint,
    Demonstration,
    Grip,
    Hold,
    Movement,
    Skill,
    Stage,
    Step,
    Touch,
)
from kvil_ros.skill.posture import Posture
from kvil_ros.skill.primitive import KERNELS, Primitive
from kvil_ros.skill.schema import document_of

FORMAT, VERSION = "kvil skill", 5
_LONGEST = 1e5  # seconds
_ROUNDING = 1e-3


def skill_to_bytes(skill: Skill) -> bytes:
    """The content of its file."""
    return pack_document(FORMAT, VERSION, document_of(skill))


def save_skill(skill: Skill, path: PathLike) -> None:
    """Write a skill file, atomically."""
    write_bytes(path, skill_to_bytes(skill))


def _stage(entry: dict[str, Any]) -> Stage:
    constraints = [
        replace(Constraint(**c), manifold=Manifold(**c["manifold"]), primitive=Primitive(**c["primitive"]))
        for c in entry["constraints"]
    ]
    return replace(
        Stage(**entry),
        constraints=constraints,
        posture=Posture(**entry["posture"]),
        guide=Guide(**entry["guide"]) if entry.get("guide") else None,
        holds=[Hold(**hold) for hold in entry.get("holds", [])],
        cycle=Cycle(**entry["cycle"]) if entry.get("cycle") else None,
        touch=Touch(**entry["touch"]) if entry.get("touch") else None,
        joint=Joint(**entry["joint"]) if entry.get("joint") else None,
    )


def _upgrade_version_1(content: dict[str, Any]) -> None:
    """It had one master, via-points and a goal, and let a motion end farther from the middle of what was shown."""
    for slave, entries in content["stages"].items():
        shown = [
            (index, *demonstration["movements"][slave]["time"][[0, -1]])
            for index, demonstration in enumerate(content["demonstrations"])
            if demonstration["name"] not in content["left_out"]
        ]
        for entry in entries:
            entry.update(master=content["master"], role=GOAL if entry is entries[-1] else VIA, shown=np.array(shown))
            entry["posture"]["leeway"] = (0.6, 0.5)
            for constraint in entry["constraints"]:
                del constraint["primitive"]["covariance"]
                constraint["leeway"] = 1e6


def _demonstration(entry: dict[str, Any]) -> Demonstration:
    movements = {name: Movement(**movement) for name, movement in entry["movements"].items()}
    photo = Photo(**entry["photo"]) if entry.get("photo") else None
    return replace(Demonstration(**entry), movements=movements, photo=photo)


def _fits(array: ArrayLike, *shape: int | None) -> bool:
    sides = len(np.shape(array)) == len(shape) and all(s in (None, n) and n for s, n in zip(shape, np.shape(array)))
    return sides and bool(np.isfinite(array).all())


def _is_sound(stage: Stage, master: np.ndarray, slave: np.ndarray) -> bool:
    """The controller is compiled without bounds checks, so nothing it indexes may be out of shape."""
    posture = stage.posture
    checks = [0 <= stage.frame < len(master), 0 < stage.duration < _LONGEST, 1 <= len(stage.constraints) <= 3]
    checks += [_fits(stage.turning, None), _fits(posture.mean, 3, 3), _fits(posture.axis, 3), _fits(slave, None, 3)]
    checks += [_fits(master, None, 3), _fits([posture.twist, posture.swing, stage.phase], 3)]
    checks += [stage.role in ROLES, 0 <= stage.dwell < _LONGEST, _fits(stage.shown, None, 3), _fits(posture.leeway, 2)]
    if (guide := stage.guide) is not None:
        samples = len(guide.shares)
        checks += [samples > 1, _fits(guide.shares, samples), _fits(guide.detours, samples, 3)]
        checks += [_fits(guide.rotations, samples, 3, 3), guide.reach >= 0]
    if (cycle := stage.cycle) is not None:
        checks += [guide is not None, _fits(cycle.shifts, None, 3), _fits(cycle.turns, len(cycle.shifts), 3)]
        checks += [_fits(cycle.drift, 3), cycle.period > 0, cycle.count >= 1]
    if (touch := stage.touch) is not None:
        checks += [touch.kind in TOUCHES, _fits(touch.direction, 3), _fits(touch.place, 3), 0 <= touch.length < np.inf]
        checks += [bool(abs(np.linalg.norm(touch.direction) - 1) < _ROUNDING)]
    if (joint := stage.joint) is not None:
        checks += [joint.kind in KINDS, _fits(joint.in_body, 4, 4), _fits(joint.in_part, 4, 4)]
        checks += [_fits([joint.pitch, joint.start, joint.end], 3)]
    for c in stage.constraints:
        checks += [
            0 <= c.keypoint < len(slave),
            _fits(c.manifold.grid, None, None, 3),
            _fits(c.positions, None, 3),
            c.leeway >= 0,
        ]
        checks += [c.manifold.grid.size <= 3 * MAX_VERTICES, c.manifold.grid.shape[0] > 1 or c.type == "p2p"]
        checks += [
            c.manifold.dimension == TYPES[c.type],
            _fits(c.primitive.weights, KERNELS, 1 if TYPES[c.type] else 3),
        ]
    return all(checks)


def _sequence_is_sound(skill: Skill) -> bool:
    """Its steps must go through each slave's stages once, in order, and a second hand must follow a first."""
    reached, checks, may_follow = dict.fromkeys(skill.stages, 0), [], False
    for step in skill.sequence:
        checks += [step.first == reached[step.slave] < step.end, all(isinstance(name, str) for name in step.riders)]
        checks += [any(stage.role == GOAL for stage in skill.stages_of(step))]
        if step.meetings is not None:
            checks += [may_follow, _fits(step.meetings, len(skill.demonstrations), 2)]
        reached[step.slave], may_follow = step.end, step.meetings is None
    return all(checks) and all(reached[slave] == len(own) for slave, own in skill.stages.items())


def _read(source: Path | IO[bytes]) -> Skill:
    with parsing(f"a {FORMAT} file"):
        content = read_document(source, FORMAT, VERSION)
        if "doubts" not in content:
            _upgrade_version_1(content)
        stages = {slave: [_stage(entry) for entry in entries] for slave, entries in content["stages"].items()}
        demonstrations = [_demonstration(entry) for entry in content["demonstrations"]]
        grips = {slave: Grip(grip["row"], grip["lets_go"]) for slave, grip in content.get("grips", {}).items()}
        sequence = [Step(**step) for step in content.get("sequence", [])]
        skill = replace(Skill(**content), stages=stages, demonstrations=demonstrations, grips=grips, sequence=sequence)
        sound = [_is_sound(s, skill.shapes[s.master], skill.shapes[slave]) for slave in stages for s in stages[slave]]
        sound += [_sequence_is_sound(skill)]
        sound += [grip.point in (None, *range(len(skill.shapes[slave]))) for slave, grip in grips.items()]
        sound += [one.photo.is_sound for one in demonstrations if one.photo is not None]
        if not (demonstrations and stages and all(sound)):
            raise KvilError("damaged: its parts do not fit together")
        return skill


def skill_from_bytes(data: bytes) -> Skill:
    """From the content of a skill file."""
    return _read(io.BytesIO(data))


def load_skill(path: PathLike) -> Skill:
    """Read a skill file. No code in it can run."""
    with concerning(path):
        return _read(Path(path))
