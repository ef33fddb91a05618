import numpy as np
import pytest

from kvil_ros import KvilError
from kvil_ros.planning.collision.gripper_shape import measure_gripper
from kvil_ros.ros.bringup import graph

LEVER = 0.05  # metres from a knuckle to its finger


def link(name, size="", centre="0 0 0"):
    shape = f'<collision><origin xyz="{centre}"/><geometry><box size="{size}"/></geometry></collision>'
    return f'<link name="{name}">{shape if size else ""}</link>'


def joint(name, kind, parent, child, place="0 0 0", turn="0 0 0", follows=0):
    mimic = f'<mimic joint="knuckle" multiplier="{follows}"/>' if follows else ""
    ends = f'<parent link="{parent}"/><child link="{child}"/><origin xyz="{place}" rpy="{turn}"/>'
    limit = '<axis xyz="0 1 0"/><limit lower="-1" upper="1" effort="1" velocity="1"/>'
    return f'<joint name="{name}" type="{kind}">{ends}{limit}{mimic}</joint>'


def jointed_gripper(adapter="0 0 0.011", turn="0 0 0"):
    """Parallelogram fingers, which are closed at 0 and swing out by the knuckle's angle."""
    parts = [
        link("tool0"),
        link("palm", "0.06 0.07 0.06", "0 0 0.03"),
        joint("on", "fixed", "tool0", "palm", adapter, turn),
    ]
    for name, side in (("knuckle", 1), ("other", -1)):
        parts += [link(f"{name}_bar", "0.004 0.01 0.04", "0 0 0.02"), link(f"{name}_pad", "0.01 0.02 0.04", "0 0 0.02")]
        parts.append(joint(name, "revolute", "palm", f"{name}_bar", f"{0.005 * side} 0 0.06", follows=min(side, 0)))
        parts.append(joint(f"{name}_tip", "continuous", f"{name}_bar", f"{name}_pad", f"0 0 {LEVER}", follows=-side))
    return f'<robot name="gripper">{"".join(parts)}</robot>'


def test_widths_and_sizes_are_those_of_the_urdf_with_its_adapter():
    shape = measure_gripper(jointed_gripper(turn="0 0 0.5"), "tool0", "knuckle", 0.0, 0.9)
    np.testing.assert_allclose(shape.widths, 2 * LEVER * np.sin(shape.positions), atol=1e-6)
    expected = {
        "gripper_opening": 2 * LEVER * np.sin(0.9),
        "gripper_turn": 0.5,
        "gripper_reach": 0.011 + 0.06 + LEVER + 0.04,
        "gripper_retraction": LEVER * (1 - np.cos(0.9)),
        "gripper_finger": (0.01, 0.02, 0.05),
        "gripper_body": (2 * (0.01 + LEVER * np.sin(0.9)), 0.07, 0.1),
    }
    for name, value in expected.items():
        assert shape.settings[name] == pytest.approx(value, abs=2e-4), name


def test_a_urdf_without_the_gripper_leaves_the_parameters():
    assert measure_gripper(jointed_gripper(), "tool0", "finger_joint", 0.0, 0.9) is None


@pytest.mark.parametrize(
    ("mount", "positions", "complaint"),
    [
        ({}, (0.9, 0.0), "do not part from gripper_closed_position"),
        ({"adapter": "0.05 0 0"}, (0.0, 0.9), "do not meet on the tool's z axis"),
        ({"turn": "3.14 0 0"}, (0.0, 0.9), "the URDF's gripper"),
    ],
)
def test_a_gripper_that_the_boxes_cannot_stand_for_is_refused(mount, positions, complaint):
    with pytest.raises(KvilError, match=complaint):
        measure_gripper(jointed_gripper(**mount), "tool0", "knuckle", *positions)


def test_a_size_in_the_users_file_outranks_the_urdf(tmp_path):
    (tmp_path / "cell.yaml").write_text("/**/kvil_controller: {ros__parameters: {gripper_reach: 0.2}}")
    for params, is_measured in (("", True), (str(tmp_path / "cell.yaml"), False)):
        controller = graph.nodes("robot", {"gripper": "robotiq_2f85", "params": params})[0]
        assert controller.parameters["gripper_from_urdf"] == is_measured
