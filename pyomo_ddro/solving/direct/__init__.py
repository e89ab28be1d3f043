"""What ddro.ipopt does: IPOPT on the model as written, and then the verifier."""
