# zed_wrapper: the rectified colour image and depth/depth_registered.
/**/kvil_perception:
  ros__parameters:
    camera: /zed/zed_node
