"""Keypoints-based visual imitation learning. The names here are the public Python API (docs/python.md)."""

from importlib import import_module
from typing import Any

# Imported on first use, so that no program pays for torch, numba or ROS unless it needs them.
_HOMES = {
    "KvilError": "common.errors",
    "Tracks": "documents.tracks",
    "load_tracks": "documents.tracks",
    "save_tracks": "documents.tracks",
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
    "Plan": "documents.plan",
    "Client": "ros.clients.client",
    "Run": "ros.clients.runs",
    "Result": "ros.clients.runs",
    "Cause": "documents.causes",
    "Instance": "documents.instance",
    "load_execution": "documents.executions",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
