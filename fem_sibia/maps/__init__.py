"""Maps between two brains: an affine, and the flows of a sequence of velocities."""
