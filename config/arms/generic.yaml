# Any driver that reports the tool's pose and twist, compensates gravity, and applies a wrench at the tool.
/**/kvil_controller:
  ros__parameters:
    pose_topic: arm/pose
    twist_topic: arm/twist
    wrench_topic: arm/wrench
    wrench_frame: base
