# The official DOLFINx and all else that popfem runs on. It names no build, so that it serves every processor.
name: popfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip=26.2.1
  - setuptools=84.0.0
  - c-compiler=2.0.0
  # Finite elements. `make POPFEM_MPI=openmpi` puts openmpi=5.0 in the place of mpich.
  - fenics-dolfinx=0.11.0
  - petsc=3.25.*=real_*
  - petsc4py=3.25
  - slepc4py=3.25
  - mpich=5.0
  - mpi4py=4.1.2
  - python-gmsh=4.15.2
  - libblas=3.11.0=*openblas # without this the solver may choose the slow reference LAPACK
  - numpy=2.5.4
  - scipy=1.18.1
  # Pictures. Mesa draws them where there is no screen.
  - matplotlib-base=3.11.2
  - pyvista=0.49.0
  - vtk=9.7.0
  - mesalib=26.2.3
  # Maps and rasters
  - h5py=3.16.0
  - netcdf4=1.7.4
  - pyogrio=0.13.0
  - pyproj=3.8.0
  - rasterio=1.5.2
  - shapely=2.2.0
  - xarray=2026.9.0
  # The app
  - starlette=1.6.0
  - tomlkit=0.15.1
  - uvicorn=0.54.0
  # Cases and the command line
  - click=8.5.0
  - filelock=4.2.0
  - openpyxl=3.1.5
  - pydantic=2.14.1
  - rich=15.0.0
  - tomli-w=1.2.0
