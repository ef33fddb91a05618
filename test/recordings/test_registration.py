import cv2
import numpy as np
import pytest
from support.bags import START, Bag

from kvil_ros import open_recording
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import pose_from, rotation_from

COLOR = Camera(160, 120, 130.0, 131.0, 80.5, 58.0)


def rays(camera, model="plumb_bob", distortion=(0.0,) * 5):
    pixels = np.mgrid[: camera.height, : camera.width][::-1].reshape(2, -1).T[:, None].astype(float)
    lens = cv2.fisheye if model == "equidistant" else cv2
    plane = lens.undistortPoints(np.ascontiguousarray(pixels), camera.matrix, np.array(distortion))
    return np.dstack([plane.reshape(camera.height, camera.width, 2), np.ones((camera.height, camera.width))])


def see(directions, pose=None):
    """Colour and depth of a slanted wall, by a camera at `pose` in the colour camera's frame."""
    pose, normal = np.eye(4) if pose is None else pose, np.array([-0.5, 0.3, 1.0])
    world = directions @ pose[:3, :3].T
    depth = (0.8 - normal @ pose[:3, 3]) / (world @ normal)
    return (128 + 100 * np.sin(5 * world)).astype(np.uint8), depth.astype(np.float32)


def read(tmp_path, color, depth, lens=(), depth_camera=None, depth_pose=None):
    bag = Bag()
    bag.info("/color/camera_info", COLOR, *lens)
    if depth_camera:
        bag.info("/depth/camera_info", depth_camera)
    if depth_pose is not None:
        bag.link("/tf_static", START, "link", "color", pose_from(None, (0.1, 0, 0)))
        bag.link("/tf_static", START, "link", "depth", pose_from(None, (0.1, 0, 0)) @ depth_pose)
    bag.image("/color/image_raw", START + 5, "rgb8", color)
    bag.image("/depth/image_raw", START + 5, "32FC1", depth, frame_id="color" if depth_pose is None else "depth")
    return open_recording(bag.write(tmp_path / "bag"))[0]


def assert_ideal(frame):
    color, depth = see(rays(COLOR))
    inner = np.s_[15:-15, 20:-20]
    assert frame.camera == COLOR
    assert np.abs(frame.color - color.astype(int))[inner].max() <= 2
    # On this wall, depth changes by up to 10 mm from one depth pixel to the next.
    assert np.abs(frame.depth - depth)[inner].max() < 0.012 and abs((frame.depth - depth)[inner].mean()) < 0.002


@pytest.mark.parametrize(
    "lens",
    [
        ("plumb_bob", (-0.25, 0.08, 0.003, -0.002, 0.0)),
        ("rational_polynomial", (0.4, -0.1, 0.001, 0.002, 0.02, 0.15, -0.05, 0.01)),
        ("equidistant", (0.05, -0.02, 0.0, 0.0)),
        ("equidistant", (0.0,) * 4),
    ],
)
def test_distortion_is_removed_from_both_images(tmp_path, lens):
    assert_ideal(read(tmp_path, *see(rays(COLOR, *lens)), lens))


@pytest.mark.parametrize("size", [(80, 60), (320, 240)])
def test_depth_at_another_size(tmp_path, size):
    assert_ideal(read(tmp_path, see(rays(COLOR))[0], see(rays(COLOR.resized(*size)))[1]))


def test_depth_from_another_camera_arrives_without_gaps(tmp_path):
    camera, pose = (
        Camera(128, 96, 85.0, 85.0, 63.0, 47.0),
        pose_from(rotation_from([0.02, -0.04, 0.01]), (0.05, 0.005, 0.01)),
    )
    assert_ideal(read(tmp_path, see(rays(COLOR))[0], see(rays(camera), pose)[1], (), camera, pose))


def test_the_nearer_surface_wins_and_its_shadow_stays_unknown(tmp_path):
    depth = np.full((120, 160), 1.3, np.float32)
    depth[:, 60:100] = 0.325
    row = read(tmp_path, see(rays(COLOR))[0], depth, (), COLOR, pose_from(None, (0.05, 0, 0))).depth[60]
    assert (row[81:119] == np.float32(0.325)).all() and not row[66:79].any()
