"""The robot-patrol problem."""
