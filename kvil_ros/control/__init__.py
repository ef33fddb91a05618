"""From a skill and the arm's state to a wrench (docs/method.md, docs/safety.md)."""
