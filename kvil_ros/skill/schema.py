"""What a skill file stores of each class. A new attribute is stored only when it is added here, with a new version."""

from typing import Any

from kvil_ros.documents.photo import Photo
from kvil_ros.skill.cycle import Cycle
from kvil_ros.skill.guide import Guide
from kvil_ros.skill.joint import Joint
from kvil_ros.skill.manifold import Manifold
from kvil_ros.skill.model import Constraint, Demonstration, Grip, Hold, Movement, Skill, Stage, Step, Touch
from kvil_ros.skill.posture import Posture
from kvil_ros.skill.primitive import Primitive

# A key is also the name of its attribute, unless `ATTRIBUTES` says otherwise. `file.py` reads them.
KEYS: dict[type, str] = {
    Skill: "master shapes stages demonstrations left_out advice settings doubts grips sequence",
    Step: "slave first end riders meetings",
    Grip: "row lets_go",
    Stage: (
        "phase duration frame constraints posture turning spreads clearance master role shown dwell guide holds cycle "
        "touch joint"
    ),
    Constraint: "type keypoint manifold positions spread confidence primitive leeway",
    Manifold: "grid",
    Primitive: "weights reach",
    Posture: "mean axis twist swing wobble leeway",
    Guide: "shares detours rotations reach",
    Hold: "kind limit begins ends",
    Cycle: "shifts turns drift period count",
    Touch: "kind direction place length",
    Joint: "kind pitch in_body in_part start end relative scales_with_part",
    Demonstration: "name movements planar model_id photo doubts",
    Movement: "time shape poses flex noise",
    Photo: "jpeg size projection up time",
}
ATTRIBUTES = {(Grip, "row"): "point"}


def document_of(value: Any) -> Any:
    """A skill, or any part of one, as the nested dicts, lists and arrays that its file holds."""
    if type(value) in KEYS:
        names = {key: ATTRIBUTES.get((type(value), key), key) for key in KEYS[type(value)].split()}
        return {key: document_of(getattr(value, name)) for key, name in names.items()}
    if isinstance(value, dict):
        return {key: document_of(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [document_of(item) for item in value]
    return value
