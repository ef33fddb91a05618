# azure_kinect_ros_driver: rgb/image_raw and depth_to_rgb/image_raw.
/**/kvil_perception:
  ros__parameters:
    camera: /
