"""What an arm's driver tells by its parameters: the wrench's frame, and its own springs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from kvil_ros.common.errors import KvilError
from kvil_ros.control.settings import AUTO

_CRISP_SPRINGS = [f"task.k_{kind}_{axis}" for kind in ("pos", "rot") for axis in "xyz"]
_FZI_SPRINGS = [f"stiffness.trans_{axis}" for axis in "xyz"]
_TOOL_NAMES, _BASE_NAME = ("end_effector_frame", "end_effector_link"), "robot_base_link"
# The parameters of crisp_controllers and of FZI's cartesian_controllers that bear on what a command means.
TELLING_PARAMETERS = {
    *_CRISP_SPRINGS,
    *_FZI_SPRINGS,
    *_TOOL_NAMES,
    _BASE_NAME,
    "use_local_jacobian",
    "hand_frame_control",
    "nullspace.stiffness",
    "nullspace.damping",
}
POSITION_PARAMETERS = {"joints", "interface_name"}  # of ros2_controllers' forward controllers


@dataclass(frozen=True)
class DriverFacts:
    """The `frames` in which a driver may take the wrench, and the N/m of its own spring to the virtual pose.

    Attributes:
        commands_positions: Whether it turns forces into the joints' positions, and not into their torques.
    """

    frames: tuple[str, ...] = ("base",)
    stiffness: float = 0.0
    commands_positions: bool = False


@dataclass(frozen=True)
class Link:
    """How the controller is set up towards one driver: its parameters, and which commands that one reads."""

    wrench_frame: str
    base_frame: str
    tool_frame: str
    reads_wrench: bool = True
    reads_target: bool = False
    joint_count: int = 0  # 0 without a URDF


def _frames(told: Mapping[str, Any], link: Link) -> tuple[str, ...]:
    """The frames in which a driver with the parameters `told` may take the wrench.

    crisp_controllers took moments about the base's origin until it moved them to the tool. No parameter tells which.
    """
    allowed: tuple[str, ...] = ("tool", "base", "base_origin")
    by_pose = link.reads_target and _FZI_SPRINGS[0] in told
    for name, others in (("use_local_jacobian", ("base", "base_origin")), ("hand_frame_control", ("base",))):
        if name in told and link.reads_wrench and not by_pose:
            allowed = ("tool",) if told[name] else others
            if link.wrench_frame not in (AUTO, *allowed):
                raise KvilError(
                    f"its {name} is {str(told[name]).lower()}, so set wrench_frame to {' or '.join(allowed)}"
                )
    return allowed if link.wrench_frame == AUTO else (link.wrench_frame,)


def facts_of(told: Mapping[str, Any], link: Link) -> DriverFacts:
    """From those of `TELLING_PARAMETERS` that a driver has. Raises a `KvilError` if they contradict the link."""
    frames = _frames(told, link)
    for name in _TOOL_NAMES:
        if told.get(name, link.tool_frame) != link.tool_frame:
            if "base_origin" not in frames or link.reads_target:
                raise KvilError(f"its {name} is {told[name]!r}, and tool_frame is {link.tool_frame!r}")
            frames = ("base_origin",)  # which is the same for any tool
    if told.get(_BASE_NAME, link.base_frame) != link.base_frame:
        raise KvilError(f"its {_BASE_NAME} is {told[_BASE_NAME]!r}, and base_frame is {link.base_frame!r}")
    if not link.reads_target and any(told.get(name) for name in _CRISP_SPRINGS):
        raise KvilError(
            "its own spring would fight the wrench: set its task.k_* to 0, or target_topic to its target_pose"
        )
    if link.joint_count > 6 and told.get("nullspace.stiffness", 1) <= 0:
        raise KvilError("nothing would hold the elbow: set its nullspace.stiffness above 0")
    if link.joint_count > 6 and told.get("nullspace.damping", 0) < 0:
        critical = 2 * math.sqrt(told.get("nullspace.stiffness", 1))
        raise KvilError(f"version 1.0.0 takes a negative nullspace.damping literally: set it to {critical:.1f}")
    stiffness = max(float(told.get(name, 0)) for name in (*_CRISP_SPRINGS[:3], *_FZI_SPRINGS))
    return DriverFacts(frames, stiffness, "hand_frame_control" in told or _FZI_SPRINGS[0] in told)


def command_order(told: Mapping[str, Any], names: Sequence[str]) -> list[int]:
    """For each entry of a position controller's command, its index among the `names` from the base to the tool.

    `told` has those of `POSITION_PARAMETERS` that the controller has. Raises a `KvilError` unless they suit.
    """
    if (interface := told.get("interface_name") or "position") != "position":
        raise KvilError(
            f"it would take our positions for its {interface}: position_topic must be a position controller's"
        )
    if not (joints := list(told.get("joints", []))):
        raise KvilError("it has no parameter joints, so the order of a command is not known")
    if sorted(joints) != sorted(names):
        raise KvilError(f"it drives {', '.join(joints)}, and the URDF has {', '.join(names)} up to the tool")
    return [names.index(joint) for joint in joints]


def agreed(facts: Sequence[DriverFacts]) -> DriverFacts:
    """The facts that hold whichever of several controllers on one topic is the active one."""
    frames = dict.fromkeys(frame for one in facts for frame in one.frames)
    return DriverFacts(tuple(frames), max(one.stiffness for one in facts), any(one.commands_positions for one in facts))
