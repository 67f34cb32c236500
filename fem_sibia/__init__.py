"""Coupled glioma inversion and brain registration with finite elements."""
