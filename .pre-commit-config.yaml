# The linters of `make lint`, from the active environment: pip install -e ".[lint]"
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff
        entry: ruff check --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --check --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      - id: mypy
        name: mypy
        entry: mypy
        <<: &whole_package { language: system, files: ^smc_stack/, pass_filenames: false }
      - id: imports
        name: the direction of imports
        entry: lint-imports
        <<: *whole_package
      - id: docstrings
        name: public docstrings
        entry: python docs/check_docstrings.py
        <<: *whole_package
