# What the controller is doing, for display. All in the header's frame.
std_msgs/Header header
# idle, moving, holding or limp
string mode
float64 progress
geometry_msgs/Point[] keypoints
geometry_msgs/Point[] attractors
# The pull on each keypoint per unit of its virtual mass, in m/s^2.
geometry_msgs/Vector3[] forces
