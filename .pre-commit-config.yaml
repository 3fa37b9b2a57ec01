# The tools are those of the project's own environment, so that their versions are pinned in one place.
repos:
  - repo: local
    hooks:
      - id: format
        name: ruff
        entry: make format
        language: system
        types: [python]
        pass_filenames: false
