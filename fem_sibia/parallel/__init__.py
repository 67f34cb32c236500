"""Boxes and arrays that are shared among the ranks."""
