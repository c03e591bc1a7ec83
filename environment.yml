# All that msfem-dolfinx needs to run, with the official DOLFINx. `make setup` builds .venv from it.
name: msfem
channels:
  - conda-forge
dependencies:
  - python=3.13
  - fenics-dolfinx=0.11.0
  - mpich=5.0.1
  - mpi4py=4.1.2
  - petsc=3.25.*=real_*
  - libblas=3.11.0=*_openblas
  - beautifulsoup4=4.15.0
  - h5py=3.16.0
  - matplotlib-base=3.11.2
  - numpy=2.5.4
  - pillow=12.3.0
  - pydantic=2.13.4
  - ruamel.yaml=0.19.1
  - scipy=1.18.1
  - threadpoolctl=3.7.0
  - tqdm=4.70.1
  - pip=26.2.1
  # conda-forge's imagecodecs clashes with DOLFINx over Blosc, and its pynrrd over NumPy 2.
  - pip:
      - fortranformat==2.0.3
      - imagecodecs==2026.11.11
      - mrcfile==1.5.4
      - nibabel==5.5.0
      - pynrrd==1.1.3
      - tifffile==2026.12.12
