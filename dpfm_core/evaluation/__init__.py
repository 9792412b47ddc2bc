"""Scoring a match against ground truth."""
