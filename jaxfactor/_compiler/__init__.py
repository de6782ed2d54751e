"""From traced JAX functions to machine code. It knows no econometrics, and alone reads jaxprs."""
