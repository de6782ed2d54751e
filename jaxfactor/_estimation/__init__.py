"""The solver, batching and covariances. Arrays and status codes only: no labels or warnings."""
