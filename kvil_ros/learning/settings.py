"""The learner's settings. The defaults serve every task."""

from dataclasses import dataclass

from kvil_ros.common.settings import setting


@dataclass(frozen=True)
class LearningSettings:
    """The learner's parameters that can change, which are also the keys of `kvil learn --config`."""

    master: str = setting("", "The target's name. Empty: the object that moves least.")
    tolerance: float = setting(
        0.0,
        "Spread that still counts as none, as a share of the moved object's size. 0: from the measured noise.",
        0.0,
        0.5,
    )
    angle_tolerance: float = setting(0.05, "Radians of spread in direction that still count as none.", 0.001, 0.5)
    time_steps: int = setting(30, "Steps along the path at which via-points are sought.", 2, 120)
    leave_out: bool = setting(True, "Leave a botched demonstration out when there are enough others.")
    joints: bool = setting(True, "Find rails, hinges and threads. Without this, their parts count as free objects.")
