"""Pictures of skills, and the HTML report."""
