"""Meshes under a map: moving them, measuring them, repairing and smoothing them."""
