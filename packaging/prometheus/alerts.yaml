# Prometheus alert rules; see docs/operate/health.md.
groups:
  - name: huecache
    rules:
      - alert: HuecacheProcessDown
        expr: up{job=~"huecache.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
      - alert: HuecacheNoLeader
        expr: (sum(huecache_controller_leader) or vector(0)) != 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "There is not exactly one leading controller, so faults are not steered around."
      - alert: HuecacheNodeNotUp
        expr: huecache_controller_node_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is down or draining."
      - alert: HuecacheSwitchNotCurrent
        expr: huecache_controller_switch_current == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The switch of {{ $labels.node }} lacks the latest tables."
      - alert: HuecachePathBroken
        expr: huecache_controller_path_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.from }} cannot reach {{ $labels.to }}, although both are up."
      - alert: HuecacheCacheIsolated
        expr: max without (peer) (huecache_cache_peer_reachable) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches none of its peers."
      - alert: HuecacheUpstreamUnreachable
        expr: huecache_cache_unreachable_upstreams > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach an origin or its parent."
      - alert: HuecachePurgesBehind
        expr: huecache_cache_purges_behind == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} may have missed purges, and revalidates its store."
      - alert: HuecacheRulesRefused
        expr: huecache_controller_rules_refused == 1 or huecache_cache_rules_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its rules, and keeps the old ones."
      - alert: HuecacheRulesDiffer
        expr: huecache_controller_rules_differ == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has other rules than the network, and shares less with it."
      - alert: HuecacheDiskFailed
        expr: huecache_cache_disk_failed == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the disk at {{ $labels.dir }}."
      - alert: HuecachePlanFailing
        expr: huecache_controller_plan_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The controller makes no new plan."
      - alert: HuecacheContentTableFull
        expr: huecache_controller_omitted_entries > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The switch of {{ $labels.node }} has no room for the whole plan."
      - alert: HuecacheClientErrors
        expr: >-
          sum without (source) (rate(huecache_cache_requests_total{source="error"}[5m]))
          / sum without (source) (rate(huecache_cache_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails over 5% of its requests."
      - alert: HuecacheCacheUnhealthy
        expr: huecache_cache_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails some of its clients; its /healthz says why."
      # A node's certificate is reported by the node and by the controller, and alerts once.
      - alert: HuecacheCertificateRenewalDue
        expr: >-
          min by (certificate) (huecache_certificate_expiry_timestamp_seconds{use="network"}) - time() < 30 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The certificate {{ $labels.certificate }} expires within 30 days."
      - alert: HuecacheCertificateExpiring
        expr: >-
          min by (certificate) (huecache_certificate_expiry_timestamp_seconds{use="network"}) - time() < 7 * 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The certificate {{ $labels.certificate }} expires within 7 days, or has expired."
      # Public authorities issue for 90 days or less, and their clients renew late, so these get no earlier warning.
      - alert: HuecacheClientFacingCertificateExpiring
        expr: huecache_certificate_expiry_timestamp_seconds{use="clients"} - time() < 7 * 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The --{{ $labels.certificate }} of {{ $labels.instance }} expires within 7 days, or has expired."
