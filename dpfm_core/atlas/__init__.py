"""Shapes in correspondence as one model: their mean, its modes, and what it infers from a part."""
