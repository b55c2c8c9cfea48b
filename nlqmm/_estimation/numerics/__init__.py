"""Optimisers and linear algebra that the estimators share."""
