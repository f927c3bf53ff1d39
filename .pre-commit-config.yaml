# These are the checks of `make lint`, which CI runs. `make hooks` installs them.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: make ruff-check
        language: system
        pass_filenames: false
      - id: ruff-format
        name: ruff format
        entry: make ruff-format
        language: system
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: make mypy
        language: system
        pass_filenames: false
        files: ^(overgfm_sc/|pyproject\.toml)
