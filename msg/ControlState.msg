# What the controller is doing, for display and for the recorder. All in the header's frame.
std_msgs/Header header
# idle, moving, holding or limp
string mode
float64 progress
geometry_msgs/Point[] keypoints
geometry_msgs/Point[] attractors
# The pull on each keypoint per unit of its virtual mass, in m/s^2.
geometry_msgs/Vector3[] forces
# The loaded skill.
string skill
# Each keypoint's distance from the constraint that it is approaching, in metres.
float64[] errors
# Metres from the tool to the virtual pose.
float64 lead
# The strongest force and the strongest torque that were commanded since the last message, at the tool and with no
# gravity term.
geometry_msgs/Wrench wrench
