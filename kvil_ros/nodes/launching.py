"""Launch files import `description` from here, also users' own copies of them."""

from kvil_ros.ros.bringup.launching import description

__all__ = ["description"]
