version: "2"
linters:
  default: standard
  enable: [depguard, errorlint, lll, misspell, nolintlint, unconvert]
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    lll: {line-length: 120, tab-width: 4}
    # The layers of docs/background/architecture.md. Each denies the packages above it.
    depguard:
      rules:
        logic:
          files:
            - "!$test"
            - "${base-path}/solver/**"
            - "${base-path}/internal/address/**"
            - "${base-path}/internal/daemon/**"
            - "${base-path}/internal/directory/**"
            - "${base-path}/internal/durable/**"
            - "${base-path}/internal/inputs/**"
            - "${base-path}/internal/layout/**"
            - "${base-path}/internal/netmap/**"
            - "${base-path}/internal/planning/**"
            - "${base-path}/internal/policy/**"
            - "${base-path}/internal/poll/**"
            - "${base-path}/internal/units/**"
            - "${base-path}/examples/**"
          deny:
            - pkg: huecache/internal/protocol
            - pkg: huecache/bpf
            - pkg: huecache/p4
            - pkg: huecache/loader
            - pkg: huecache/internal/dataplane
            - pkg: huecache/internal/lab
            - pkg: huecache/cache
            - pkg: huecache/internal/cache
            - pkg: huecache/controlplane
            - pkg: huecache/internal/control
            - pkg: huecache/internal/simulator
            - pkg: huecache/internal/tools
            - pkg: huecache/testbed
            - pkg: huecache/internal/measure
            - pkg: huecache/internal/deploy
        protocol:
          files:
            - "!$test"
            - "${base-path}/internal/protocol/**"
          deny:
            - pkg: huecache/bpf
            - pkg: huecache/p4
            - pkg: huecache/loader
            - pkg: huecache/internal/dataplane
            - pkg: huecache/internal/lab
            - pkg: huecache/cache
            - pkg: huecache/internal/cache
            - pkg: huecache/controlplane
            - pkg: huecache/internal/control
            - pkg: huecache/internal/simulator
            - pkg: huecache/internal/tools
            - pkg: huecache/testbed
            - pkg: huecache/internal/measure
            - pkg: huecache/internal/deploy
        switch:
          files:
            - "!$test"
            - "!**/labtest/**"
            - "${base-path}/bpf/**"
            - "${base-path}/p4/**"
            - "${base-path}/loader/**"
            - "${base-path}/internal/dataplane/**"
            - "${base-path}/internal/lab/**"
          deny:
            - pkg: huecache/cache
            - pkg: huecache/internal/cache
            - pkg: huecache/controlplane
            - pkg: huecache/internal/control
            - pkg: huecache/internal/simulator
            - pkg: huecache/internal/tools
            - pkg: huecache/testbed
            - pkg: huecache/internal/measure
            - pkg: huecache/internal/deploy
        cache:
          files:
            - "!$test"
            - "${base-path}/cache/**"
            - "${base-path}/internal/cache/**"
          deny:
            - pkg: huecache/controlplane
            - pkg: huecache/internal/control
            - pkg: huecache/internal/simulator
            - pkg: huecache/internal/tools
            - pkg: huecache/testbed
            - pkg: huecache/internal/measure
            - pkg: huecache/internal/deploy
        controller:
          files:
            - "!$test"
            - "${base-path}/controlplane/**"
            - "${base-path}/internal/control/**"
          deny:
            - pkg: huecache/internal/simulator
            - pkg: huecache/internal/tools
            - pkg: huecache/testbed
            - pkg: huecache/internal/measure
            - pkg: huecache/internal/deploy
            - pkg: huecache/cache
            - pkg: huecache/internal/cache
        tools:
          files:
            - "!$test"
            - "${base-path}/internal/simulator/**"
            - "${base-path}/internal/tools/**"
          deny:
            - pkg: huecache/testbed
            - pkg: huecache/internal/measure
            - pkg: huecache/internal/deploy
        experiments:
          files:
            - "!$test"
            - "${base-path}/testbed/**"
            - "${base-path}/internal/measure/**"
          deny:
            - pkg: huecache/internal/deploy
  exclusions:
    presets: [std-error-handling]
issues: {max-issues-per-linter: 0, max-same-issues: 0}
formatters:
  enable: [gci, gofmt]
  settings:
    gci:
      sections: [standard, default, prefix(huecache)]
