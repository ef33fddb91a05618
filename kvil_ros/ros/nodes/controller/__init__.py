"""The 1 kHz loop, with its goals and its link to the arm's driver."""
