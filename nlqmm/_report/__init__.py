"""Stage 5: tables and plots of results."""
