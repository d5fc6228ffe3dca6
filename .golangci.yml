version: "2"
run:
  build-tags: [vectors]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    depguard:
      rules:
        pure:
          files: ["**/internal/sr/*.go", "**/internal/epe/*.go", "**/internal/policy/*.go", "**/internal/advertise/*.go", "!$test"]
          list-mode: strict
          allow: [cmp, encoding, errors, fmt, maps, math, net/netip, slices, sort, strconv, strings, time, unicode,
                  epe-agent/internal/sr, epe-agent/internal/epe, epe-agent/internal/policy]
formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes: [epe-agent]
issues:
  max-same-issues: 0
  max-issues-per-linter: 0
