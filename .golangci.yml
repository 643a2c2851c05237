version: "2"

linters:
  enable:
    - copyloopvar
    - errorlint
    - gocritic
    - intrange
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      # Closing what has only been read cannot lose anything.
      exclude-functions:
        - (*database/sql.Rows).Close
        - (*database/sql.Stmt).Close
        - (*database/sql.Conn).Close
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Examples show the usual way to close and to give up.
      - path: example.*_test\.go
        text: Close|exitAfterDefer

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/cachedpgx/cachedpgx]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
