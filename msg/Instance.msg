# One object that the camera shows.
# Lasts for as long as the object is followed or stays where it is, such as cup-2.
string id
# Its kind, as the object model names it.
string name
# Its level frame: the origin is the mean of its points, z points up, and x towards the same part on every instance.
geometry_msgs/Pose pose
# Metres along those axes.
geometry_msgs/Vector3 size
# As in TrackedObject.
float32 confidence
# Whether it is the one of its kind that kvil/observation reports, and that a goal would use.
bool followed
