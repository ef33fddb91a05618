"""Learn from a tracker of your own, such as a motion capture system that gives each object's pose.

    python own_tracker.py SKILL.kvil TAKE.npz...

Each TAKE.npz has `time` (T,), and for each object NAME the (T, 4, 4) poses `NAME/poses` and the (P, 3) points
`NAME/points` in its own frame. Point p must be the same place on every instance. All is in metres.
"""

import sys

import numpy as np

import kvil_ros as kvil


def tracks_of(path: str) -> kvil.Tracks:
    with np.load(path) as take:
        points = {}
        for name in {key.partition("/")[0] for key in take if "/" in key}:
            poses, own = take[f"{name}/poses"], take[f"{name}/points"]
            points[name] = own @ poses[:, :3, :3].swapaxes(1, 2) + poses[:, None, :3, 3]
        return kvil.Tracks(take["time"], points)


skill = kvil.learn([tracks_of(path) for path in sys.argv[2:]])
print(*skill.steps(), *skill.advice, sep="\n")
kvil.save_skill(skill, sys.argv[1])
