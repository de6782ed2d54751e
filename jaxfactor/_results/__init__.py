"""Fits and forecasts as the user sees them: labelled, summarised and saved."""
