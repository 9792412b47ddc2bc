"""Relatives made from real shapes: rigged creatures, scanned objects, and a model of faces."""
