"""Stage 3: a problem into an estimate. Arrays only: no frames, labels or printing."""
