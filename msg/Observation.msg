# The objects found in one image. The stamp is the image's. Unseen objects are left out.
std_msgs/Header header
# Fingerprint of the object model that gives the points their meaning.
string model_id
TrackedObject[] objects
