"""One sample's forecasts and risk, from the declaration alone."""
