"""The calibrated estimator: a full model of the response, and then a quantile curve for each τ."""
