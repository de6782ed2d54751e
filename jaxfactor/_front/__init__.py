"""Checks and labels data, runs the estimators and presents their results."""
