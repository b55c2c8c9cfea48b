"""The search for the best maximum: its stages, the record of its tries, and mirror images."""
