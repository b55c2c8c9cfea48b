"""The numerical problem, its estimate, and the parts of the statistical model."""
