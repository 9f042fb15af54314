# Adds cyipopt and the ipopt executable, which pip cannot install without a compiler.
# Then, inside the environment: pip install ".[test]"
name: plantrec
channels:
  - conda-forge
dependencies:
  - python=3.12
  - cyipopt
  - ipopt
  - pip
