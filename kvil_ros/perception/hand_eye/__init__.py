"""Hand-eye calibration: the camera's pose, from views of a ChArUco board at known poses of the tool."""
