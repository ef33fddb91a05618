"""What an object model is: shapes, categories, networks and its file."""
