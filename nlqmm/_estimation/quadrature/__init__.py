"""The marginal likelihood, its integrator and its maximisation."""
