"""ddro.dualize: find the Expectations, check their use, attach their duals."""
