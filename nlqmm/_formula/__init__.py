"""Stage 1: text into a curve with derivatives, and the self-starting models."""
