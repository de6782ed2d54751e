"""The declaration, parameters, covariance structures, the filter and simulation."""
