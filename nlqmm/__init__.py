"""Nonlinear quantile mixed models."""

__version__ = "0.1.0"
