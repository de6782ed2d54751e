"""Checking autodiff, and derivatives written by hand, against closed forms and differences."""
