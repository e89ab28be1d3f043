"""Ambiguity sets. Each file holds one: its exact inner problem and its dual."""
