"""Solve scenarios at a given first stage: in line, on threads or on an executor."""
