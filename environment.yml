name: dedalus-etdms
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - dedalus=3.0.5
  - numpy
  - scipy
  - mpi4py
  - h5py
  - matplotlib-base
  - numba
  - pyfftw
  - tqdm
  - filelock
  - msgspec
  - beautifulsoup4
  - pip
  - setuptools>=77
  # Tests and checks
  - pytest
  - pytest-xdist
  - hypothesis
  - mpmath
  - xarray
  - h5netcdf
  - python-build
  - ruff
  - mypy
  # The manual. MathJax is served from the site itself, so the pages need no network.
  - sphinx
  - myst-parser
  - furo
  - sphinx-copybutton
  - mathjax
  # Its makers' wheel uses the processor's wide registers, and is four times as fast as conda-forge's build.
  - pip: [ducc0>=0.42]
