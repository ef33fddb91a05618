"""What images say beyond depth: DINOv2 descriptors, template matches and optical flow."""
