"""Only `launching`, by the name under which launch files import it."""
