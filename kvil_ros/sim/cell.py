"""A table with objects on it, and an RGB-D camera. The world frame is the arm's base, with z up from the table."""

from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import cv2
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import pose_from, rotation_from
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.objects import clutter, paint
from kvil_ros.sim.parts import Body, attach, wxyz
from kvil_ros.sim.sensor import degrade, stereo_shadow, with_stereo_faults

CAMERA = Camera(640, 480, 610.0, 610.0, 319.5, 239.5)
# MuJoCo's (contype, conaffinity): the arm and its load touch the furniture, and neither group touches itself.
FURNITURE, MOVING = (2, 0), (0, 2 | 8)  # 8 is for `props`
_TABLE_HEIGHT = 0.75  # metres


def standing(x: float, y: float, heading: float = 0.0) -> np.ndarray:
    """The (4, 4) pose of an object on the table, in metres and radians."""
    return pose_from(rotation_from([0, 0, heading]), (x, y, 0.0))


def scatter(
    rng: np.random.Generator, count: int, centre: ArrayLike, keep_clear: Sequence[tuple[Any, float]]
) -> list[np.ndarray]:
    """Poses on the table around `centre`, outside the (position, radius) circles and apart from each other."""
    circles, poses = list(keep_clear), list[np.ndarray]()
    for spot in np.asarray(centre)[:2] + rng.uniform(-0.42, 0.42, (40 * count, 2)):
        if len(poses) < count and all(np.linalg.norm(spot - np.asarray(at)[:2]) > radius for at, radius in circles):
            poses.append(standing(spot[0], spot[1], rng.uniform(0, 2 * np.pi)))
            circles.append((spot, 0.13))
    return poses


def _furnish(spec: mujoco.MjSpec, rng: np.random.Generator, edges: np.ndarray | None) -> None:
    grain = cv2.resize(rng.normal(0, 1, (rng.integers(20, 200), rng.integers(4, 60))), (256, 256))
    tint = 0.35 + 0.5 * np.array(paint(rng))
    pixels = (255 * tint * (1 + rng.uniform(0.03, 0.12) * grain[..., None])).clip(0, 255).astype(np.uint8)
    texture = spec.add_texture(name="table", type=mujoco.mjtTexture.mjTEXTURE_2D, width=256, height=256, nchannel=3)
    texture.data = pixels.tobytes()
    material = spec.add_material(name="table", specular=0, texrepeat=[2, 2])
    material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "table"
    kind, affinity = FURNITURE
    table = {"type": mujoco.mjtGeom.mjGEOM_PLANE, "size": [1.0, 0.9, 2.0], "pos": [0.5, 0, 0]}
    if edges is not None:
        floor = table | {"size": [2.5, 2.5, 2.0], "pos": [0.5, 0, -_TABLE_HEIGHT]}
        spec.worldbody.add_body(name="floor").add_geom(
            **floor, rgba=[0.4, 0.4, 0.42, 1], contype=kind, conaffinity=affinity
        )
        half = [*np.ptp(edges, axis=0) / 2, 0.02]
        table = {"type": mujoco.mjtGeom.mjGEOM_BOX, "size": half, "pos": [*edges.mean(0), -half[2]]}
    spec.worldbody.add_geom(**table, material="table", contype=kind, conaffinity=affinity)
    sky = {"type": mujoco.mjtTexture.mjTEXTURE_SKYBOX, "builtin": mujoco.mjtBuiltin.mjBUILTIN_GRADIENT}
    spec.add_texture(
        name="room", **sky, rgb1=rng.uniform(0.5, 0.9, 3), rgb2=[rng.uniform(0.2, 0.7)] * 3, width=8, height=48
    )
    sun = {
        "type": mujoco.mjtLightType.mjLIGHT_DIRECTIONAL,
        "dir": [*rng.uniform(-0.7, 0.7, 2), -1],
        "castshadow": False,
    }
    spec.worldbody.add_light(**sun, diffuse=[rng.uniform(0.35, 0.55)] * 3, specular=[0.1] * 3)
    spec.visual.headlight.ambient, spec.visual.headlight.diffuse = [0.25] * 3, [rng.uniform(0.25, 0.4)] * 3
    spec.visual.headlight.specular = [0.05] * 3
    spec.visual.quality.offsamples = spec.visual.quality.shadowsize = 0
    spec.visual.quality.numslices, spec.visual.quality.numstacks, spec.visual.quality.numquads = 16, 8, 1
    spec.stat.extent, spec.visual.map.znear, spec.visual.map.zfar = 1.0, 0.05, 20.0
    spec.worldbody.add_camera(name="camera", fovy=np.degrees(2 * np.arctan(CAMERA.height / 2 / CAMERA.fy)))


def _cast_shadows(spec: mujoco.MjSpec) -> None:
    sun = spec.lights[-1]
    sun.castshadow, sun.pos = True, np.array([0.5, 0, 0]) - 2 * np.array(sun.dir)
    spec.visual.quality.shadowsize, spec.visual.map.shadowclip = 1024, 0.9


def _new_renderer(model: mujoco.MjModel) -> mujoco.Renderer:
    # Torch's CUDA build imports triton, whose LLVM crashes the process if Mesa's own has been loaded before it.
    with suppress(ImportError):
        import_module("triton")
    return mujoco.Renderer(model, CAMERA.height, CAMERA.width)


class Cell:
    """`bodies` are moved by `place`. `spec` is a MuJoCo model to build on, such as the arm's.

    With `edges`, the (2, 2) lowest and highest x and y, the table ends there. Otherwise it only seems to end.
    A `realistic` cell has shadows, and more of a stereo camera's faults.
    """

    def __init__(
        self,
        bodies: dict[str, Body],
        clutter_poses: Sequence[np.ndarray],
        rng: np.random.Generator,
        spec: mujoco.MjSpec | None = None,
        edges: np.ndarray | None = None,
        realistic: bool = False,
    ) -> None:
        spec = spec or mujoco.MjSpec()
        _furnish(spec, rng, edges)
        if realistic:
            _cast_shadows(spec)
        for name, body in bodies.items():
            attach(spec, spec.worldbody.add_body(name=name, mocap=True), body, FURNITURE)
        for pose in clutter_poses:
            attach(spec, spec.worldbody.add_body(pos=pose[:3, 3], quat=wxyz(pose)), clutter(rng), FURNITURE)
        self.model = spec.compile()
        self.data = mujoco.MjData(self.model)
        self._rng, self._realistic = rng, realistic
        self._renderer: Any = None

    def place(self, name: str, pose: np.ndarray) -> None:
        """Put a body at a (4, 4) pose in the world."""
        slot = self.model.body(name).mocapid[0]
        self.data.mocap_pos[slot], self.data.mocap_quat[slot] = pose[:3, 3], wxyz(pose)

    def pose_of(self, name: str) -> np.ndarray:
        """A body's (4, 4) pose in the world."""
        mujoco.mj_kinematics(self.model, self.data)
        body = self.data.body(name)
        return pose_from(body.xmat.reshape(3, 3), body.xpos)

    def capture(self, camera_to_world: np.ndarray, time: float) -> Frame:
        """A noisy frame from an optical frame's pose. It carries no truth: no pose and no masks."""
        self._renderer = self._renderer or _new_renderer(self.model)
        camera = self.model.camera("camera")
        camera.pos, camera.quat = camera_to_world[:3, 3], wxyz(camera_to_world[:3, :3] * (1, -1, -1))
        mujoco.mj_kinematics(self.model, self.data)
        mujoco.mj_comPos(self.model, self.data)
        mujoco.mj_camlight(self.model, self.data)
        self._renderer.update_scene(self.data, "camera")
        color = self._renderer.render()
        # Reading the depth buffer of that pass halves the time that a second pass would take.
        buffer = np.empty((CAMERA.height, CAMERA.width), np.float32)
        mujoco.mjr_readPixels(
            None, buffer, mujoco.MjrRect(0, 0, CAMERA.width, CAMERA.height), self._renderer._mjr_context
        )
        near, far = self.model.vis.map.znear, self.model.vis.map.zfar
        depth = near * far / (near + buffer[::-1] * np.float32(far - near))
        depth = depth.astype(np.float32)
        if not self._realistic:
            return Frame(time, *degrade(color, depth, self._rng), CAMERA)
        color, depth = with_stereo_faults(color, depth, time)
        color, noisy = degrade(color, depth, self._rng)
        return Frame(time, color, np.where(stereo_shadow(depth, CAMERA.fx), np.float32(0), noisy), CAMERA)

    def close(self) -> None:
        """Free the renderer."""
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
