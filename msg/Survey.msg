# The surroundings, with the depth image that they came from. It tells free space from space that was not seen.
Surroundings surroundings
# Row by row, the 4x4 pose of the camera's optical frame in the surroundings' frame.
float64[16] camera_pose
# fx, fy, cx and cy in pixels, for the coarse image.
float64[4] intrinsics
uint32 width
# Row by row, in metres. Each pixel has the nearest depth of those that it stands for, or 0 if they had none.
float32[] depth
