"""Many solves at once: batches, sweeps over the radius, cross-validation, and their plots."""
