# The path of the first keypoint in the dry run of the current goal.
std_msgs/Header header
geometry_msgs/Point[] points
