"""solve(): choose a route, scale, verify."""
