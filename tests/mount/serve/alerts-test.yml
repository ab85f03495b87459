# For `promtool test rules`. Each alert is quiet at the first time, and fires a minute later.
rule_files: [../../../packaging/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'ebbfs_health{pool="/p", state="damaged"}', values: 0x9 1x9 }
      - { series: 'ebbfs_health{pool="/q", state="healthy"}', values: 1x19 }
    alert_rule_test:
      - { alertname: EbbfsDataLost, eval_time: 9m }
      - alertname: EbbfsDataLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, pool: /p, state: damaged }
            exp_annotations:
              summary: "Some data in /p cannot be read. Bring back lost disks; `ebbfs scrub` lists the files."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_tolerance{pool="/p"}', values: 1x9 0x9 }
      - { series: 'ebbfs_health{pool="/p", state="damaged"}', values: 0x19 }
      - { series: 'ebbfs_tolerance{pool="/q"}', values: 0x19 }
      - { series: 'ebbfs_health{pool="/q", state="damaged"}', values: 1x19 }
    alert_rule_test:
      - { alertname: EbbfsNoTolerance, eval_time: 10m }
      - alertname: EbbfsNoTolerance
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical, pool: /p }
            exp_annotations:
              summary: "One more lost disk may lose data in /p."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_cannot_commit{pool="/p"}', values: 0x9 1x9 }
    alert_rule_test:
      - { alertname: EbbfsCannotCommit, eval_time: 10m }
      - alertname: EbbfsCannotCommit
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical, pool: /p }
            exp_annotations:
              summary: "Changes to /p cannot be made durable. `ebbfs status` says why."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_up{pool="/p"}', values: 1x9 0x9 }
      - { series: 'ebbfs_up{pool="/q"}', values: 1x19 }
      - { series: 'ebbfs_mounted{pool="/q"}', values: 1x9 0x9 }
    alert_rule_test:
      - { alertname: EbbfsDown, eval_time: 14m }
      - alertname: EbbfsDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, pool: /p }
            exp_annotations:
              summary: "/p is not mounted, or does not answer."
          - exp_labels: { severity: critical, pool: /q }
            exp_annotations:
              summary: "/q is not mounted, or does not answer."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_up{pool="/p"}', values: 1x9 stale }
      - { series: 'ebbfs_up{pool="/q"}', values: 0x19 }
    alert_rule_test:
      - { alertname: EbbfsMetricsMissing, eval_time: 14m }
      - alertname: EbbfsMetricsMissing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p }
            exp_annotations:
              summary: "The metrics of /p have stopped arriving."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_disk_state{disk="/d0", state="missing"}', values: 0x9 1x9 }
      - { series: 'ebbfs_disk_state{disk="/d1", state="draining"}', values: 1x19 }
    alert_rule_test:
      - { alertname: EbbfsDiskLost, eval_time: 14m }
      - alertname: EbbfsDiskLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, disk: /d0, state: missing }
            exp_annotations:
              summary: "The disk /d0 is missing. Reconnect or replace it."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_health{pool="/p", state="degraded"}', values: 0x9 1x40 }
    alert_rule_test:
      - { alertname: EbbfsDegraded, eval_time: 39m }
      - alertname: EbbfsDegraded
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, state: degraded }
            exp_annotations:
              summary: "/p has lacked some redundancy for half an hour."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_disk_errors_total{disk="/d0"}', values: 2x9 3x9 }
    alert_rule_test:
      - { alertname: EbbfsDiskErrors, eval_time: 9m }
      - alertname: EbbfsDiskErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, disk: /d0 }
            exp_annotations:
              summary: "Damaged shards were found on /d0 in the last day."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_disk_slow{disk="/d0"}', values: 0x9 1x40 }
    alert_rule_test:
      - { alertname: EbbfsDiskSlow, eval_time: 39m }
      - alertname: EbbfsDiskSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, disk: /d0 }
            exp_annotations:
              summary: "The disk /d0 is much slower than the others. Check the drive and its cable."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_stripes_below_target{pool="/p"}', values: 0x9 7x400 }
      - { series: 'ebbfs_stripes_below_target{pool="/q"}', values: 0x400 }
      - { series: 'ebbfs_metadata_below_target{pool="/q"}', values: 0x9 1x400 }
    alert_rule_test:
      - { alertname: EbbfsBelowTarget, eval_time: 6h9m }
      - alertname: EbbfsBelowTarget
        eval_time: 6h10m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p }
            exp_annotations:
              summary: "/p has been below its durability target for six hours."
          - exp_labels: { severity: warning, pool: /q }
            exp_annotations:
              summary: "/q has been below its durability target for six hours."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_domain_tolerance{pool="/p"}', values: 1x9 0x400 }
      - { series: 'ebbfs_domain_tolerance_wanted{pool="/p"}', values: 1x400 }
    alert_rule_test:
      - { alertname: EbbfsDomainsAtRisk, eval_time: 6h9m }
      - alertname: EbbfsDomainsAtRisk
        eval_time: 6h10m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p }
            exp_annotations:
              summary: "Fewer failure domains of /p may fail than domain_tolerance asks for."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_rebuild_seconds{pool="/p"}', values: 100x9 300x400 }
      - { series: 'ebbfs_assumed_rebuild_seconds{pool="/p"}', values: 200x400 }
    alert_rule_test:
      - { alertname: EbbfsRebuildTooSlow, eval_time: 6h9m }
      - alertname: EbbfsRebuildTooSlow
        eval_time: 6h10m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p }
            exp_annotations:
              summary: "A rebuild in /p would take longer than repair_hours assumes."

  - interval: 1m
    input_series:
      - { series: 'ebbfs_available_bytes{pool="/p"}', values: 6x9 4x40 }
      - { series: 'ebbfs_logical_bytes{pool="/p"}', values: 95x50 }
    alert_rule_test:
      - { alertname: EbbfsNearlyFull, eval_time: 39m }
      - alertname: EbbfsNearlyFull
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p }
            exp_annotations:
              summary: "/p has less than 5% of its room left."
