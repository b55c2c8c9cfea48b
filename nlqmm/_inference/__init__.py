"""Stage 4: estimates into bootstrap draws, intervals and tests."""
