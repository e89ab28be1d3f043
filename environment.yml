# Adds conda-forge's ipopt executable, for SolverFactory("ipopt"). From a checkout:
#   conda env create -f environment.yml && conda activate pyomo-ddro
name: pyomo-ddro
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - ipopt
  - pip
  - pip:
      - .[plot,pandas]
