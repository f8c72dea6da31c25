# These hooks run the ruff that the `lint` extra installs, so they agree with CI and download
# nothing. They look in .venv first, and then on PATH.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: sh -c 'PATH=.venv/bin:$PATH ruff check --fix --force-exclude "$@"' --
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: sh -c 'PATH=.venv/bin:$PATH ruff format --force-exclude "$@"' --
        language: system
        types: [python]
        require_serial: true
