"""Images in, object points out."""
