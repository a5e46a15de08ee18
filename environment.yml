# From this folder: conda env create -f environment.yml
name: dkiscale
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - charset-normalizer>=3.4
  - click>=8.2
  - cryptography>=42
  - dask-core>=2026.1.1
  - distributed>=2026.1.1
  - formulaic>=1.2
  - fsspec>=2025.2
  - google-crc32c>=1.7
  - h5netcdf>=1.4
  - h5py>=3.11
  - jinja2>=3.1
  - lazy-loader>=0.4
  - matplotlib-base>=3.9
  - nibabel>=5.3
  - numba>=0.62,<0.69
  - numcodecs>=0.16.1
  - numpy>=2.0
  - pandas>=2.2.2
  - pillow>=10.1
  - platformdirs>=4
  - psutil>=6
  - python-isal>=1.7
  - pyyaml>=6
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2026.1
  - zarr>=3.1.5
  - pip
  - pip:
      - .
