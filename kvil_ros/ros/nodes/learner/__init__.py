"""Recording demonstrations, and keeping skills."""
