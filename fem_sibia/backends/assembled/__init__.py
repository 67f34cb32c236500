"""The forms as DOLFINx assembles them, on simplices or cubes, in 2D or 3D."""

import mpi4py.MPI  # noqa: F401 - the DOLFINx wheel finds its MPI library only after this
