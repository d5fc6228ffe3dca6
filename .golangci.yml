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
        # Imports point down. docs/architecture.md draws the layers.
        no-io:
          files: ["**/internal/{sr,prefixmap,problem,neighbor,igp,epe,policy,rib,advertise,plan,report}/*.go", "!$test"]
          list-mode: strict
          allow: [cmp, context, encoding, errors, fmt, hash, iter, log/slog, maps, math, net/netip, slices, sort, strconv, strings, sync, time, unicode, unique, bytes,
                  epe-agent/internal]
        no-sockets-in-the-codec:
          files: ["**/internal/bgp/message/*.go", "!$test"]
          deny:
            - { pkg: net$, desc: the codec has no sockets }
            - { pkg: epe-agent/internal/bgp$, desc: sessions use the codec and not the reverse }
        values-do-not-reach-the-router:
          files: ["**/internal/{sr,prefixmap,problem,neighbor,igp,epe,policy,rib,advertise,plan,report,alloc,config,status,show}/*.go", "!$test"]
          deny:
            - { pkg: epe-agent/internal/bgp, desc: take its values from neighbor or rib }
            - { pkg: epe-agent/internal/fib, desc: take its values from sr }
            - { pkg: epe-agent/internal/frr, desc: take its values from epe }
            - { pkg: epe-agent/internal/counters, desc: take its values from sr }
            - { pkg: epe-agent/internal/icmp, desc: take its values from sr }
            - { pkg: epe-agent/internal/arpnd, desc: take its values from epe }
            - { pkg: epe-agent/internal/sbfd, desc: take its values from policy }
        drivers-do-not-know-the-plan:
          files: ["**/internal/{bgp,fib,frr,counters,icmp,sbfd,arpnd,alloc}/**", "!$test"]
          deny:
            - { pkg: epe-agent/internal/config, desc: the loop passes on what is needed of the configuration }
            - { pkg: epe-agent/internal/plan, desc: the loop passes on what is needed of the plan }
            - { pkg: epe-agent/internal/report, desc: reports are made from what drivers return }
        nothing-below-knows-the-loop:
          files: ["**/internal/**", "!**/internal/{daemon,check}/*.go", "!$test"]
          deny:
            - { pkg: epe-agent/internal/agent, desc: only daemon and check run the loop }
            - { pkg: epe-agent/internal/daemon, desc: only the command runs the daemon }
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
