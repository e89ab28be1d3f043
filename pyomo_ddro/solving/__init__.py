"""`solve` and `ddro.ipopt`: read the model, plan, run, verify and load."""
