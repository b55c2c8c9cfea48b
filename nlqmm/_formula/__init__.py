"""Text into curves and clauses."""
