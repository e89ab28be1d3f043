"""Sweeps over the radius, cross-validation, and their plots."""
