"""The estimators, which turn a problem into an estimate."""
