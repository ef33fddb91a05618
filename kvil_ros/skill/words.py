"""Skills in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kvil_ros.geometry.fit import lengths

_PLACES = {"p2p": "at one point", "p2l": "on a line", "p2c": "on a curve", "p2P": "in a plane", "p2S": "on a surface"}
_FINGERS = ("thumb", "index finger", "middle finger", "ring finger", "little finger")


def point_name(slave: str, row: int) -> str:
    if slave != "hand":
        return f"point {row} of the {slave}"
    finger, joint = divmod(row - 1, 4)
    return (
        "the wrist"
        if row == 0
        else f"the {('root', 'first joint', 'second joint', 'tip')[joint]} of the {_FINGERS[finger]}"
    )


def describe(skill: Any) -> list[str]:
    lines = []
    for slave, stages in skill.stages.items():
        for stage in stages:
            when = "At the goal" if stage.phase == 1 else f"{stage.phase:.0%} of the way"
            master = skill.shapes[skill.master] - skill.shapes[skill.master][stage.frame]
            for c in stage.constraints:
                gap = np.median(lengths(c.positions[:, None] - master).min(1))
                lines.append(
                    f"{when}, {point_name(slave, c.keypoint)} is {_PLACES[c.type]}, {1000 * gap:.0f} mm from the "
                    f"{skill.master} ({c.type}; spread {1000 * c.spread:.1f} mm, confidence {c.confidence:.2f})."
                )
    return lines


def _changes(old: Any, new: Any) -> Iterator[str]:
    if old.master != new.master:
        yield f"The master is now the {new.master}, not the {old.master}."
    for slave in (slave for slave in old.stages if slave not in new.stages):
        yield f"The {slave} is no longer moved."
    for slave, stages in new.stages.items():
        goal = stages[-1].constraints
        now = ", ".join(c.type for c in goal)
        if slave not in old.stages:
            yield f"The {slave} is now moved too: {now}."
            continue
        former = old.stages[slave][-1].constraints
        before = ", ".join(c.type for c in former)
        moved = lengths(np.subtract(*new.shapes[slave][[goal[0].keypoint, former[0].keypoint]]))
        if before != now:
            yield f"The {slave}'s goal changed from {before} to {now}."
        if moved > 0.005:
            yield f"Its first keypoint moved by {1000 * moved:.0f} mm, to {point_name(slave, goal[0].keypoint)}."
        if len(stages) != len(old.stages[slave]):
            yield f"The {slave} now has {len(stages) - 1} via-point(s), not {len(old.stages[slave]) - 1}."
    kept = {demonstration.name for demonstration in new.demonstrations} - set(new.left_out)
    yield from (f"{name} is now left out." for name in new.left_out if name not in old.left_out)
    yield from (f"{name} is used again." for name in old.left_out if name in kept)


def changes(old: Any, new: Any) -> list[str]:
    """What differs between two skills, as sentences."""
    return list(_changes(old, new)) or ["The constraints are the same as before."]
