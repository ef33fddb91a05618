# A command to the gripper, during which the arm stands still.
builtin_interfaces/Duration time_from_start
# Metres between the fingers. 0: close on the object.
float64 width
