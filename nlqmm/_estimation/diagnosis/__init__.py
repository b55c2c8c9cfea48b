"""What can be wrong with an estimate although it converged: an estimate in, findings out."""
