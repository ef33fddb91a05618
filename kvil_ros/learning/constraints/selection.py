"""The constraints of one moment."""

import numpy as np

from kvil_ros.learning.constraints.anchor import by_distance, find_anchor, steadiest_point
from kvil_ros.learning.constraints.companions import Companions
from kvil_ros.learning.constraints.evidence import Finding, Moment

_NEARLY_ALL = 95  # the percentile of the points that must agree


def is_identical(moment: Moment) -> bool:
    """Whether every demonstration put the whole slave in the same place."""
    if len(moment) == 1:
        return True
    deviation = moment.deviation(moment.spreads.scatter, 0).min(0)
    return bool(np.percentile(deviation, _NEARLY_ALL) <= moment.tolerance)


def select(moment: Moment, insist: bool) -> tuple[int, list[Finding]] | None:
    """The local frame's index and the constraints in it. With `insist` there always is an answer, however weak."""
    if is_identical(moment):
        return by_distance(moment)
    anchor = find_anchor(moment, moment.tolerance)
    if anchor is None and not insist:
        return None
    frame, first = anchor or find_anchor(moment, 2 * moment.tolerance) or steadiest_point(moment)
    return frame, Companions(moment, frame).complete(first)
