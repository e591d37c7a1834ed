# R and the packages that didml.crosscheck compares with, ready built.
#   micromamba create -y -f environment.yml && micromamba run -n didml pip install .
name: didml
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10,<3.13
  - pip
  - rpy2
  - r-did
  - r-didimputation
  - r-drdid
  - r-fixest
  - r-grf
  - r-sandwich
