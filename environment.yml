# The whole product on conda-forge's DOLFINx, which FEniCS recommends. From a clone:
#     conda env create -f environment.yml && conda activate fem-sibia
name: fem-sibia
channels: [conda-forge]
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - c-compiler
  - h5py  # so that it shares DOLFINx's HDF5
  - python-gmsh  # PyPI has it for x86-64 alone
  - pip
  - pip:
      - .[all]
