"""Stage 2: a data frame and a specification into one immutable problem."""
