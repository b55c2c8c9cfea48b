"""Bootstrap replicates: the fit of a resample, and the expansions that start it."""
