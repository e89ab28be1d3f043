"""The verifier, which judges a candidate by the problem, its point and its certificate alone."""
