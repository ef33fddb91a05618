# realsense2_camera. With align_depth.enable:=true the driver registers depth; otherwise perception does, by TF.
/**/kvil_perception:
  ros__parameters:
    camera: /camera/camera
