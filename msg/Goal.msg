# What to do, for the action Run and the service Plan. The first five fields are those of the action Execute.
string skill
string object
float64 speed_scale 1.0
uint32 repeats
bool force
# Metres by which the place of the task is shifted, in the target's level frame (see Instance).
geometry_msgs/Vector3 offset
# Images from before this time are not used.
builtin_interfaces/Time seen_after
