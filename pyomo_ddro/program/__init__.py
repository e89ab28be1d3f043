"""Optimization problems as numbers, and the reading of Pyomo models into them."""
