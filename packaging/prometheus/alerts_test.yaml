# For `promtool test rules`. Each fault first lasts a minute, which must not alert, and later for good.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="huecache-cache",instance="osaka"}', values: 1x4 0 1x4 0x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheProcessDown}
      - eval_time: 35m
        alertname: HuecacheProcessDown
        exp_alerts:
          - exp_labels: {job: huecache-cache, instance: osaka, severity: warning}
            exp_annotations:
              summary: osaka does not answer scrapes.
  - interval: 1m
    input_series:
      - {series: 'huecache_controller_leader', values: 1x4 0 1x4 0x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheNoLeader}
      - eval_time: 35m
        alertname: HuecacheNoLeader
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: There is not exactly one leading controller, so faults are not steered around.
  - interval: 1m
    input_series:
      - {series: 'huecache_controller_node_up{node="osaka"}', values: 1x4 0 1x4 0x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheNodeNotUp}
      - eval_time: 35m
        alertname: HuecacheNodeNotUp
        exp_alerts:
          - exp_labels: {node: osaka, severity: warning}
            exp_annotations:
              summary: osaka is down or draining.
  - interval: 1m
    input_series:
      - {series: 'huecache_controller_switch_current{node="osaka"}', values: 1x4 0 1x4 0x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheSwitchNotCurrent}
      - eval_time: 35m
        alertname: HuecacheSwitchNotCurrent
        exp_alerts:
          - exp_labels: {node: osaka, severity: warning}
            exp_annotations:
              summary: The switch of osaka lacks the latest tables.
  - interval: 1m
    input_series:
      - {series: 'huecache_controller_path_up{from="osaka",to="nagoya"}', values: 1x4 0 1x4 0x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecachePathBroken}
      - eval_time: 35m
        alertname: HuecachePathBroken
        exp_alerts:
          - exp_labels: {from: osaka, to: nagoya, severity: warning}
            exp_annotations:
              summary: osaka cannot reach nagoya, although both are up.
  - interval: 1m
    input_series:
      - {series: 'huecache_cache_peer_reachable{instance="osaka",peer="tokyo"}', values: 1x4 0 1x4 0x30}
      - {series: 'huecache_cache_peer_reachable{instance="osaka",peer="nagoya"}', values: 0x40}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheCacheIsolated}
      - eval_time: 35m
        alertname: HuecacheCacheIsolated
        exp_alerts:
          - exp_labels: {instance: osaka, severity: critical}
            exp_annotations:
              summary: osaka reaches none of its peers.
  - interval: 1m
    input_series:
      - {series: 'huecache_cache_unreachable_upstreams{instance="osaka"}', values: 0x4 1 0x4 1x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheUpstreamUnreachable}
      - eval_time: 35m
        alertname: HuecacheUpstreamUnreachable
        exp_alerts:
          - exp_labels: {instance: osaka, severity: critical}
            exp_annotations:
              summary: osaka cannot reach an origin or its parent.
  - interval: 1m
    input_series:
      - {series: 'huecache_cache_purges_behind{instance="osaka"}', values: 0x4 1 0x4 1x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecachePurgesBehind}
      - eval_time: 35m
        alertname: HuecachePurgesBehind
        exp_alerts:
          - exp_labels: {instance: osaka, severity: warning}
            exp_annotations:
              summary: osaka may have missed purges, and revalidates its store.
  - interval: 1m
    input_series:
      - {series: 'huecache_cache_disk_failed{instance="osaka",dir="/a"}', values: 0x4 1 0x4 1x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheDiskFailed}
      - eval_time: 35m
        alertname: HuecacheDiskFailed
        exp_alerts:
          - exp_labels: {instance: osaka, dir: /a, severity: warning}
            exp_annotations:
              summary: osaka has lost the disk at /a.
  - interval: 1m
    input_series:
      - {series: 'huecache_controller_plan_failing', values: 0x4 1 0x4 1x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecachePlanFailing}
      - eval_time: 35m
        alertname: HuecachePlanFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The controller makes no new plan.
  - interval: 1m
    input_series:
      - {series: 'huecache_controller_omitted_entries{node="osaka"}', values: 0x4 7 0x4 7x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheContentTableFull}
      - eval_time: 35m
        alertname: HuecacheContentTableFull
        exp_alerts:
          - exp_labels: {node: osaka, severity: warning}
            exp_annotations:
              summary: The switch of osaka has no room for the whole plan.
  - interval: 1m
    input_series:
      - {series: 'huecache_cache_requests_total{instance="osaka",source="local"}', values: 0+100x40}
      - {series: 'huecache_cache_requests_total{instance="osaka",source="error"}', values: 0x4 10x5 10+20x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheClientErrors}
      - eval_time: 35m
        alertname: HuecacheClientErrors
        exp_alerts:
          - exp_labels: {instance: osaka, severity: critical}
            exp_annotations:
              summary: osaka fails over 5% of its requests.
  - interval: 1m
    input_series:
      - {series: 'huecache_cache_rules_refused{instance="osaka"}', values: 0x4 1 0x4 1x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheRulesRefused}
      - eval_time: 35m
        alertname: HuecacheRulesRefused
        exp_alerts:
          - exp_labels: {instance: osaka, severity: warning}
            exp_annotations:
              summary: osaka has refused its rules, and keeps the old ones.
  - interval: 1m
    input_series:
      - {series: 'huecache_controller_rules_differ{node="osaka"}', values: 0x4 1 0x4 1x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheRulesDiffer}
      - eval_time: 35m
        alertname: HuecacheRulesDiffer
        exp_alerts:
          - exp_labels: {node: osaka, severity: warning}
            exp_annotations:
              summary: osaka has other rules than the network, and shares less with it.
  - interval: 1m
    input_series:
      - {series: 'huecache_cache_healthy{instance="osaka"}', values: 1x4 0 1x4 0x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: HuecacheCacheUnhealthy}
      - eval_time: 35m
        alertname: HuecacheCacheUnhealthy
        exp_alerts:
          - exp_labels: {instance: osaka, severity: critical}
            exp_annotations:
              summary: osaka fails some of its clients; its /healthz says why.
  # The clock starts at 0. This certificate comes within 30 days of its expiry at 10m, and is renewed at 41m.
  - interval: 1m
    input_series:
      - series: 'huecache_certificate_expiry_timestamp_seconds{use="network",certificate="cache/osaka",instance="osaka"}'
        values: 2592600x40 31536000x10
      - series: 'huecache_certificate_expiry_timestamp_seconds{use="network",certificate="cache/osaka",instance="main"}'
        values: 2592600x40 31536000x10
      - series: 'huecache_certificate_expiry_timestamp_seconds{use="clients",certificate="tls-cert",instance="osaka"}'
        values: 1728000x50
    alert_rule_test:
      - {eval_time: 20m, alertname: HuecacheCertificateRenewalDue}
      - eval_time: 35m
        alertname: HuecacheCertificateRenewalDue
        exp_alerts:
          - exp_labels: {certificate: cache/osaka, severity: warning}
            exp_annotations:
              summary: The certificate cache/osaka expires within 30 days.
      - {eval_time: 35m, alertname: HuecacheCertificateExpiring}
      - {eval_time: 35m, alertname: HuecacheClientFacingCertificateExpiring}
      - {eval_time: 45m, alertname: HuecacheCertificateRenewalDue}
  # These come within 7 days of their expiry at 10m.
  - interval: 1m
    input_series:
      - series: 'huecache_certificate_expiry_timestamp_seconds{use="network",certificate="authority",instance="osaka"}'
        values: 605400x40
      - series: 'huecache_certificate_expiry_timestamp_seconds{use="clients",certificate="tls-cert",instance="osaka"}'
        values: 605400x40
    alert_rule_test:
      - {eval_time: 20m, alertname: HuecacheCertificateExpiring}
      - {eval_time: 20m, alertname: HuecacheClientFacingCertificateExpiring}
      - eval_time: 35m
        alertname: HuecacheCertificateExpiring
        exp_alerts:
          - exp_labels: {certificate: authority, severity: critical}
            exp_annotations:
              summary: The certificate authority expires within 7 days, or has expired.
      - eval_time: 35m
        alertname: HuecacheClientFacingCertificateExpiring
        exp_alerts:
          - exp_labels: {use: clients, certificate: tls-cert, instance: osaka, severity: critical}
            exp_annotations:
              summary: The --tls-cert of osaka expires within 7 days, or has expired.
