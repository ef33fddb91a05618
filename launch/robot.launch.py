"""The nodes on a robot. Start the camera's and the arm's drivers beside them."""

from kvil_ros.nodes.launching import description


def generate_launch_description():
    return description("robot")
