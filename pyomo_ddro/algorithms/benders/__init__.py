"""Benders decomposition of two-stage linear programs, stabilised by a level method."""
