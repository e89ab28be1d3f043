"""The algorithms. Each yields candidates, and is sent the verifier's verdict on each."""
