# How a goal ended, or why a held arm went limp. The rest is as in the result of the action Execute.
std_msgs/Header header
string skill
string cause
string message
string[] constraints
float64[] errors
