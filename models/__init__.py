"""Reference models for pyomo-ddro."""
