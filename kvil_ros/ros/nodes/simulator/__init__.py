"""The simulated cell behind the topics of real drivers."""
