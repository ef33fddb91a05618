# orbbec_camera. With depth_registration:=true the driver registers depth; otherwise perception does, by TF.
/**/kvil_perception:
  ros__parameters:
    camera: /camera
