"""The examples that need no nodes. Those that do are in nodes/test_choosing.py."""

import runpy
import sys

import numpy as np
from support.manual import EXAMPLES

import kvil_ros as kvil
from kvil_ros.sim.teacher import demonstrations


def test_a_skill_is_learned_from_the_poses_of_another_tracker(tmp_path, monkeypatch, capsys):
    takes = [tmp_path / f"take{number}.npz" for number in range(3)]
    for path, shown in zip(takes, demonstrations("pour", 3, 0)):
        layout = shown.layout
        cup = {
            "cup/poses": np.broadcast_to(layout.master_to_world, shown.poses.shape),
            "cup/points": layout.master.points,
        }
        np.savez(path, time=shown.time, **cup, **{"kettle/poses": shown.poses, "kettle/points": layout.slave.points})
    monkeypatch.setattr(sys, "argv", ["own_tracker.py", str(tmp_path / "pour.kvil"), *map(str, takes)])
    runpy.run_path(str(EXAMPLES / "own_tracker.py"))
    assert "tip of the kettle" in capsys.readouterr().out and kvil.load_skill(tmp_path / "pour.kvil").master == "cup"
