"""Skeletons, skin weights, morph targets and clips, and how they follow a fit."""
