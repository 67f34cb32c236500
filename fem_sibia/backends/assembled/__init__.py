"""The forms as DOLFINx assembles them, on simplices or cubes, in 2D or 3D."""
