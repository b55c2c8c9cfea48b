"""The search for starting values: propose many curves, then refine the best."""
