"""The map between two brains: the affine step, and velocities by DG transport."""
