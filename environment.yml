# Everything from conda-forge, with its ipopt executable for SolverFactory("ipopt"). From a checkout:
#   conda env create -f environment.yml && conda activate pyomo-ddro
name: pyomo-ddro
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - casadi>=3.7
  - clarabel>=0.11
  - cloudpickle>=3.0
  - daqp>=0.7
  - highspy>=1.14
  - ipopt
  - matplotlib-base>=3.8
  - networkx>=3.4
  - numpy>=1.26
  - packaging>=21
  - pandas>=2.1
  - psutil>=5.9
  - pyomo>=6.9.3
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      - .
