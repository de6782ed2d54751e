"""Linear algebra. It knows no econometrics."""
