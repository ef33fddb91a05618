# Something that the controller has checked or decided during a goal. The stamp is that of the newest image then.
std_msgs/Header header
# check, fault, retry or verdict
string kind
string text
