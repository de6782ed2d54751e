"""`estimate`, the estimators in steps, and covariances. Arrays and status codes only."""
