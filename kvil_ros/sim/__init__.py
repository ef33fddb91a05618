"""The MuJoCo cell: objects, an RGB-D camera, scripted demonstrations and a UR5e."""

import os

os.environ.setdefault("MUJOCO_GL", "egl")  # renders without a screen; read when MuJoCo is imported
