version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    gocritic:
      disabled-checks: [mapKey] # tables of test input have stray spaces on purpose
    misspell:
      # The project writes British English; --neighbor is an alias.
      ignore-rules: [neighbour, neighbours, neighbourhood]
  exclusions:
    # Unchecked Close and Print calls, whose errors leave nothing to do. Every
    # Close that completes a write is checked by hand.
    presets: [std-error-handling]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [peerd]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
