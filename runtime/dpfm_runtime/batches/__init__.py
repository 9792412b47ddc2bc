"""Filling a folder with results: lists of pairs, and studies."""
