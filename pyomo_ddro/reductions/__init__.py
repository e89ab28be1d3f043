"""Rewritings of a problem. Each has an inverse that carries a candidate back."""
