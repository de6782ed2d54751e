"""Checking and labelling what the user passes."""
