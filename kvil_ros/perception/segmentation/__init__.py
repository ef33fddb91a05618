"""Which pixels are one thing: masks from SAM 2.1, or from depth alone."""
