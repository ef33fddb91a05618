# What one depth image shows of the cell, for the dry run. The stamp is the image's. Metres, in the header's frame.
std_msgs/Header header
# Where the camera is.
float64[3] eye
# The table's upward unit normal and an offset: a point's height above it is their product with (x, y, z, 1).
float64[4] table
# x, y, z of each point in turn, of all that stands out from the table. The arm and the objects are among it.
float32[] points
# Dense points of each object's whole surface. Unlike an observation's, they have no order.
TrackedObject[] surfaces
