name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  readme:
    name: ${{ matrix.os }}, ${{ matrix.dependencies }} dependencies
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        dependencies: [oldest, newest]
        include:
          - dependencies: oldest
            python: "3.10"
          - dependencies: newest
            python: "3.13"
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Hold each dependency at the oldest version that setup.cfg admits
        if: matrix.dependencies == 'oldest'
        run: |
          sed -n '/^install_requires/,/^[[:space:]]*$/s/>=/==/p' setup.cfg > oldest.txt
          echo "PIP_CONSTRAINT=oldest.txt" >> "$GITHUB_ENV"
      - run: pip install .
      - run: cqreg demo
      - run: pip install ".[test]"
      - run: pytest -n auto

  checks:
    name: Lint, coverage and manual
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: make demo lint coverage docs
      - uses: actions/upload-artifact@v4
        with:
          name: coverage
          path: build/coverage
