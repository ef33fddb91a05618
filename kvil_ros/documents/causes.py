"""The ways in which a goal can end."""

from enum import Enum


class Cause(str, Enum):
    """Each is equal to its word, and prints as that. docs/safety.md says what each means, and what the arm does."""

    DONE = "done"
    UNVERIFIED = "unverified"
    RECOVERED = "recovered"
    REFUSED = "refused"
    BUSY = "busy"
    CANCELLED = "cancelled"
    STOPPED = "stopped"
    RELEASED = "released"
    MISSED = "missed"
    BLOCKED = "blocked"
    ROBOT_STOPPED = "robot_stopped"
    WORKSPACE = "workspace"
    TOO_FAST = "too_fast"
    JOINT_LIMIT = "joint_limit"
    SINGULAR = "singular"
    WANDERING = "wandering"
    RUNAWAY = "runaway"
    DRIFT = "drift"
    UNSTABLE = "unstable"
    WIRING = "wiring"
    LOST_PERCEPTION = "lost_perception"
    DROPPED = "dropped"
    MISSED_GRASP = "missed_grasp"
    CONTACT = "contact"
    NO_CONTACT = "no_contact"
    NO_WAY = "no_way"
    TOO_HEAVY = "too_heavy"
    GRIPPER = "gripper"
    OVERRUN = "overrun"
    WRONG_FRAME = "wrong_frame"
    STALE_STATE = "stale_state"
    INVALID_STATE = "invalid_state"
    STATE_JUMP = "state_jump"
    CLOCK_JUMP = "clock_jump"
    DEACTIVATED = "deactivated"

    def __str__(self) -> str:
        return str(self.value)
