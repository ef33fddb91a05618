"""Keypoints-based visual imitation learning. The names here are the public Python API (docs/python.md)."""

from importlib import import_module
from typing import Any

# Imported on first use, so that no program pays for torch, numba or ROS unless it needs them.
_HOMES = {
    "KvilError": "errors",
    "Tracks": "tracks",
    "load_tracks": "tracks",
    "save_tracks": "tracks",
    "Skill": "skill.model",
    "load_skill": "skill.file",
    "save_skill": "skill.file",
    "learn": "learning.learner",
    "update": "learning.learner",
    "rollout": "planning.rollout",
    "open_recording": "recordings.opening",
    "load_object_model": "perception.models.model",
    "track": "perception.tracking.recording",
    "teach": "teaching",
    "plan_offline": "planning.offline",
    "Plan": "plan",
    "Client": "ros.clients.client",
    "Run": "ros.clients.runs",
    "Result": "ros.clients.runs",
    "Cause": "causes",
    "Instance": "instance",
    "load_execution": "executions",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
