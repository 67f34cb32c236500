"""`transfer`: a mesh through the map of a run."""
