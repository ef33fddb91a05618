"""What to vary in the next demonstration."""

from collections.abc import Iterator

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import principal_axes
from kvil_ros.learning.constraints.evidence import CURVED_DEMONSTRATIONS, Moment
from kvil_ros.learning.constraints.selection import is_identical
from kvil_ros.skill.model import Stage

_SAME_INSTANCE = 0.004  # metres
_NO_EVIDENCE = 0.1  # of the first constraint's confidence
_THIN_EVIDENCE = 0.5
_LINEAR = 0.05  # of a master's length, which its width must exceed


def advise(slave: str, master: str, goal: Moment, stage: Stage) -> Iterator[str]:
    """Sentences on what the demonstrations of one goal leave in doubt."""
    count, kinds = len(goal), [constraint.type for constraint in stage.constraints]
    vary = "vary whatever does not matter: the tilt, the place along an edge, the object itself"
    if count == 1:
        yield f"One demonstration fixes the {slave}'s whole pose. Show the task again, and {vary}."
        return
    if is_identical(goal):
        yield f"The demonstrations are identical at the goal, so the {slave}'s pose is fully fixed. Next, {vary}."
        return
    if count == 2:
        yield "Two demonstrations can only show points that stay put. A third can show lines, and a steady axis."
    if stage.constraints[0].confidence < _NO_EVIDENCE:
        yield f"No point of the {slave} ended in one place, so it goes to the average. Repeat what matters exactly."
    elif stage.constraints[0].confidence < _THIN_EVIDENCE and count > 2:
        yield f"The evidence for {kinds[0]} is thin. Another demonstration would confirm or replace it."
    if goal.is_fixed(stage.posture):
        yield f"Every demonstration used the same tilt of the {slave}. If that does not matter, show another."
    elif goal.is_steady(stage.posture):
        yield (
            f"The {slave}'s tilt varied about one axis only, by {2 * np.degrees(stage.posture.twist):.0f} degrees. "
            "If it may turn in other ways too, show one."
        )
    if "p2P" in kinds and count < CURVED_DEMONSTRATIONS:
        yield f"With {CURVED_DEMONSTRATIONS} demonstrations, the plane may turn out to be a curve or a curved surface."
    for name, category in ((master, goal.master), (slave, goal.slave)):
        if name != HAND and category.variation < _SAME_INSTANCE:
            yield f"Every demonstration used a {name} of the same shape. Another would show which part of it matters."
    length, width, _ = principal_axes(goal.master.canonical)[0]
    if goal.space == 3 and width < _LINEAR * length:
        yield f"The {master}'s points are nearly in a line, so the turn about it is uncertain."
