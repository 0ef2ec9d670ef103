name: CI
on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          # The last is the default, and the newer one is for the wheel.
          python-version: |
            3.13
            3.11
      - run: .ci/run

  # These have no make, so they run the commands of CONTRIBUTING.md.
  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.13"
      - run: python -m pip install -e ".[test,docs]"
      - run: python -m smc_stack forecast
      - run: python -m pytest -q -n 2 -m "not slow and not notebook"
      - run: python -m sphinx -q -W -c docs . site
