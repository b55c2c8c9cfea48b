"""The estimators. Each has a record, and `table` lists them."""
