"""Frames into checked columns."""
