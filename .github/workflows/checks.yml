name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
            3.14
      # The real data is not in the repository. CI=false lets the checks that read it skip, and
      # those on simulated counts, the dense twin's among them, still run.
      - run: CI=false bash .ci/run
      - run: bash .ci/install python3.11 git
