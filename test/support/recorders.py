"""Files as phones and the Azure Kinect write them, and a phone in a person's hand."""

import json
import zipfile
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
from imagecodecs import lzfse_encode
from scipy.ndimage import distance_transform_edt

from kvil_ros.geometry.rigid import pose_from, quaternion_of, rotation_from
from kvil_ros.recordings.folder_writer import millimetres, write_png
from kvil_ros.recordings.frame import Recording

Z_UP_TO_ARKIT = pose_from(rotation_from([-np.pi / 2, 0, 0]))


class InMemory(Recording):
    def __init__(self, frames, path="take"):
        super().__init__(Path(path))
        self.frames = list(frames)
        self.times = [frame.time for frame in self.frames]

    def _read(self, index):
        return self.frames[index]


def swaying(demonstration):
    """(T, 4, 4) poses of a camera in a hand: by up to 3 degrees and 25 mm about each axis."""
    time = demonstration.time[:, None]
    turns = np.radians([2, 3, 1.5]) * np.sin(time * [2.3, 1.4, 3.1])
    shifts = np.array([0.025, 0.015, 0.02]) * np.sin(time * [1.1, 2.6, 1.7])
    return demonstration.layout.camera_to_world @ pose_from(rotation_from(turns), shifts)


def lidar(frame):
    """Depth and confidence as ARKit gives them: 256 pixels wide, without holes, and with ramps in place of edges."""
    size = tuple(round(256 * side / max(frame.depth.shape)) for side in frame.depth.shape[::-1])
    filled = frame.depth[tuple(distance_transform_edt(frame.depth == 0, return_indices=True)[1])]
    depth = cv2.GaussianBlur(cv2.resize(filled, size, interpolation=cv2.INTER_AREA), (0, 0), 1.0)
    spread = cv2.morphologyEx(depth, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    return depth, (2 - np.digitize(spread, [0.04, 0.12])).astype(np.uint8)


def as_it_is(frame):
    return frame.depth, np.full(frame.depth.shape, 2, np.uint8)


def to_arkit(times):
    """(T, 4, 4), from the simulator's world to ARKit's, which drifts by 2 mm a second."""
    return pose_from(None, np.outer(times, [0.0012, 0.001, -0.0012])) @ Z_UP_TO_ARKIT


def held_in_the_hand(demonstration):
    """Its frames from a swaying camera, with poses in ARKit's world."""
    cameras = swaying(demonstration)
    poses = to_arkit(demonstration.time) @ cameras
    return [replace(frame, camera_to_world=pose) for frame, pose in zip(demonstration.frames(cameras), poses)]


def write_record3d(path, frames, sensor=as_it_is, **changes):
    """A value of None among the `changes` leaves that key of the metadata out."""
    camera, (rows, columns) = frames[0].camera, sensor(frames[0])[0].shape
    opengl = [frame.camera_to_world * (1, -1, -1, 1) for frame in frames]
    metadata = {
        "w": camera.width,
        "h": camera.height,
        "dw": columns,
        "dh": rows,
        "fps": 30,
        "K": camera.matrix.T.ravel().tolist(),
        "poses": [[*quaternion_of(pose), *pose[:3, 3]] for pose in opengl],
        "frameTimestamps": [frame.time - frames[0].time for frame in frames],
    } | changes
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("metadata", json.dumps({key: value for key, value in metadata.items() if value is not None}))
        for number, frame in enumerate(frames):
            depth, confidence = sensor(frame)
            archive.writestr(f"rgbd/{number}.jpg", cv2.imencode(".jpg", frame.color[..., ::-1])[1].tobytes())
            archive.writestr(f"rgbd/{number}.depth", lzfse_encode(depth.astype("<f4").tobytes()))
            archive.writestr(f"rgbd/{number}.conf", lzfse_encode(confidence.tobytes()))
    return path


def write_video(path, images, codec="libx265", rate=30, first=0):
    """With B-frames, and a keyframe every eight frames. Frames before the time 0 are hidden by an edit list."""
    with av.open(str(path), "w") as container:
        options = {"x265-params": "log-level=none:keyint=8:crf=12:pools=none"} if codec == "libx265" else {}
        stream = container.add_stream(codec, rate, options)
        stream.height, stream.width = images[0].shape[:2]
        for number, image in enumerate(images, first):
            frame = av.VideoFrame.from_ndarray(image, "rgb24")
            frame.pts, frame.time_base = number, Fraction(1, rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def write_stray_scanner(folder, frames, sensor=as_it_is):
    """The app stamps the first frame of its video -1."""
    folder.mkdir()
    write_video(folder / "rgb.mp4", [frame.color for frame in frames], rate=60, first=-1)
    rows = ["timestamp, frame, x, y, z, qx, qy, qz, qw"]
    for number, frame in enumerate(frames):
        depth, confidence = sensor(frame)
        write_png(folder / f"depth/{number:06d}.png", millimetres(depth))
        write_png(folder / f"confidence/{number:06d}.png", confidence)
        pose = frame.camera_to_world
        values = np.full(7, np.nan) if pose is None else [*pose[:3, 3], *quaternion_of(pose)]
        rows.append(", ".join([str(frame.time - frames[0].time + 5000), f"{number:06d}", *map(str, values)]))
    (folder / "odometry.csv").write_text("\n".join(rows) + "\n")
    np.savetxt(folder / "camera_matrix.csv", frames[0].camera.matrix, "%.4f", ", ")
    return folder


def write_kinect(path, colors, depths, cameras):
    """`colors` and `depths` map frame numbers to images, and `cameras` are the entries of the calibration."""
    with av.open(str(path), "w", format="matroska", options={"allow_raw_vfw": "1"}) as container:
        tracks = []
        for title, codec, stored, given, images in (
            ("COLOR", "mjpeg", "yuvj422p", "rgb24", colors),
            ("DEPTH", "rawvideo", "gray16be", "gray16be", depths),
        ):
            stream = container.add_stream(codec, 30)
            stream.height, stream.width = next(iter(images.values())).shape[:2]
            stream.pix_fmt, stream.metadata["title"] = stored, title
            tracks.append((stream, given, images))
        if cameras:
            text = json.dumps({"CalibrationInformation": {"Cameras": cameras}}).encode() + b"\0"
            container.add_attachment("calibration.json", "application/octet-stream", text)
        for number in sorted({*colors, *depths}):
            for stream, given, images in (track for track in tracks if number in track[2]):
                frame = av.VideoFrame.from_ndarray(images[number], given)
                frame.pts, frame.time_base = number, Fraction(1, 30)
                container.mux(stream.encode(frame))
    # FFmpeg leaves the pixel format out of the track's bitmap header, after its one plane and 16 bits.
    path.write_bytes(path.read_bytes().replace(b"\1\0\x10\0\0\0\0\0", b"\1\0\x10\0b16g", 1))
    return path
