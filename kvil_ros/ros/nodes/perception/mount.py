"""Where the camera is: by a hand-eye calibration's file if there is one, and else by TF."""

from pathlib import Path

import numpy as np
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from kvil_ros.geometry.tree import TransformTree
from kvil_ros.perception.hand_eye.file import load_calibration
from kvil_ros.ros.plumbing.messages import transform_message
from kvil_ros.ros.plumbing.qos import LATCHED

_PATIENCE = 10  # images, by which the camera's driver has published its own frames


class Mount:
    """`path` is the calibration's, or empty."""

    def __init__(self, node: Node, tree: TransformTree, path: str) -> None:
        self._tree, self._images = tree, 0
        self._calibration = load_calibration(Path(path).expanduser()) if path else None
        self._publisher = node.create_publisher(TFMessage, "/tf_static", LATCHED) if path else None

    def connects(self, base: str, optical: str) -> bool:
        """Whether the camera has a pose in the base frame at all."""
        tree, own = self._tree, self._calibration
        if own is None:
            return tree.connects(optical, base)
        return tree.connects(own.parent, base) and tree.connects(optical, own.camera)

    def pose(self, base: str, optical: str, time: float) -> np.ndarray | None:
        """The (4, 4) pose of an image's frame at its stamp, if that is known."""
        if self._calibration is None:
            return self._tree.lookup(base, optical, time)
        self._images += 1
        if self._images == _PATIENCE:
            self._publish(time)
        return self._calibration.lookup(self._tree, base, optical, time)

    def _publish(self, time: float) -> None:
        """For RViz and the learner. tf2 allows a frame one parent, so the root of the camera's frames is mounted."""
        own, tree = self._calibration, self._tree
        assert own is not None and self._publisher is not None
        root = tree.root_of(own.camera)
        if not tree.connects(own.camera, own.parent) and (pose := own.lookup(tree, own.parent, root, time)) is not None:
            self._publisher.publish(TFMessage(transforms=[transform_message(own.parent, root, pose)]))
