# Something that the controller has checked or decided during a goal.
std_msgs/Header header
# check, fault, retry or verdict
string kind
string text
