"""Stage 5: labelled results, and their files."""
