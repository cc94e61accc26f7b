"""Conditional probability distributions, one family to a file."""
