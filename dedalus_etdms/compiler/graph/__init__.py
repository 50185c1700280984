"""Expressions, and the schedule that computes them."""
