"""The Expectation component, its costs and its report."""
