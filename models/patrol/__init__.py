"""A robot patrols a graph, and nobody knows where the next event will be."""

from ddro_models.patrol.model import build_model
from ddro_models.patrol.policy import Policy, read_policy, solve

__all__ = ["Policy", "build_model", "read_policy", "solve"]
