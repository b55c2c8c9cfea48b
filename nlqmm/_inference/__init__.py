"""Estimates into standard errors, tests, predictions and notes."""
