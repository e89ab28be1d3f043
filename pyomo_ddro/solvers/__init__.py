"""The solvers. Each says what it accepts, and turns a Program into a Candidate."""
