"""Step 3: K-VIL's keypoints, local frames and geometric constraints at one moment."""
