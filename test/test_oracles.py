"""Our codecs and transforms against the libraries that ROS users trust."""

import json
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import transforms3d

from kvil_ros.geometry import rigid
from kvil_ros.geometry.tree import TransformTree
from kvil_ros.recordings.codecs import decode_color, decode_depth


def ask(what, request):
    command = ["/usr/bin/python3", "-I", Path(__file__).parent / "support/oracle.py", what]
    done = subprocess.run(command, input=json.dumps(request), capture_output=True, text=True, env={}, timeout=120)
    if "ModuleNotFoundError" in done.stderr and not os.environ.get("KVIL_NEEDS_ORACLES"):
        pytest.skip("this system has no python3-cv-bridge or python3-tf2")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_codecs_agree_with_cv_bridge():
    rng = np.random.default_rng(0)
    channels = {"rgb8": 3, "bgr8": 3, "rgba8": 4, "bgra8": 4, "mono8": 1, "yuv422": 2}
    channels |= {f"bayer_{pattern}8": 1 for pattern in ("rggb", "bggr", "gbrg", "grbg")}
    requests = [
        (name, "u1", rng.integers(256, size=(6, 8, count)).squeeze().tolist()) for name, count in channels.items()
    ]
    requests += [
        ("16UC1", "u2", rng.integers(65536, size=(6, 8)).tolist()),
        ("32FC1", "f4", rng.random((6, 8)).tolist()),
    ]
    answers = ask("images", requests)
    assert len(answers) == len(requests)
    for fields, expected in answers:
        message = SimpleNamespace(**fields | {"data": bytes(fields["data"])})
        decoded = (decode_depth if "C1" in message.encoding else decode_color)(message)
        np.testing.assert_allclose(
            decoded, expected, atol=0 if "C1" in message.encoding else 1, err_msg=message.encoding
        )


def test_rotations_agree_with_transforms3d_which_tf_transformations_wraps():
    for quaternion in rigid.unit(np.random.default_rng(0).normal(size=(20, 4))):
        pose = rigid.pose_from_quaternion(np.zeros(3), quaternion)
        np.testing.assert_allclose(pose[:3, :3], transforms3d.quaternions.quat2mat(np.roll(quaternion, 1)), atol=1e-12)
        assert abs(
            np.roll(rigid.quaternion_of(pose), 1) @ transforms3d.quaternions.mat2quat(pose[:3, :3])
        ) == pytest.approx(1)


def test_the_tree_agrees_with_tf2():
    rng, links, tree = np.random.default_rng(0), [], TransformTree(100)
    for child in range(1, 9):
        parent, times = rng.integers(child), np.sort(rng.uniform(11, 13, 3)).round(3).tolist()
        for time in [10.0, *times, 14.0] if child % 2 else [None]:
            links.append((f"f{parent}", f"f{child}", time, [*rng.normal(size=3), *rigid.unit(rng.normal(size=4))]))
    links.append(("elsewhere", "f9", None, [0, 0, 0, 0, 0, 0, 1]))
    for parent, child, time, pose in links:
        shift, turn = (SimpleNamespace(**dict(zip("xyzw", part))) for part in (pose[:3], pose[3:]))
        tree.link(parent, child, SimpleNamespace(translation=shift, rotation=turn), time)
    lookups = [(*(f"f{n}" for n in rng.choice(10, 2, False)), rng.choice([9, 10.5, 12, 13.7, 15])) for _ in range(200)]
    answers = ask("transforms", {"links": links, "lookups": lookups})
    assert 50 < sum(answer is None for answer in answers) < 150
    for lookup, expected in zip(lookups, answers):
        if expected is None:
            assert tree.lookup(*lookup) is None
        else:
            np.testing.assert_allclose(
                tree.lookup(*lookup), rigid.pose_from_quaternion(expected[:3], expected[3:]), atol=1e-6
            )
