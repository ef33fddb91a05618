"""Thin ROS adapters around the rest, and the only code that imports rclpy."""
