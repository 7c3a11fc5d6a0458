"""Schemes on a fixed grid of time and age, for `method="euler"` and for optimal control."""
