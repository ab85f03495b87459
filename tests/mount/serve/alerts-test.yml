# For `promtool test rules`. Each alert is quiet at the first time, and fires a minute later.
rule_files: [../../../packaging/alerts.yml]
evaluation_interval: 1m
tests:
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
      - { series: 'ebbfs_status_timestamp_seconds{pool="/p"}', values: 0x70 }
      - { series: 'ebbfs_status_timestamp_seconds{pool="/q"}', values: 0+60x70 }
    alert_rule_test:
      - { alertname: EbbfsMetricsStale, eval_time: 60m }
      - alertname: EbbfsMetricsStale
        eval_time: 61m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p }
            exp_annotations:
              summary: "The metrics of /p are over an hour old."

  # Every problem begins after ten minutes.
  - interval: 1m
    input_series:
      - { series: 'ebbfs_problem{pool="/p", kind="damaged"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="no_tolerance"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="cannot_commit"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="disk_lost", disk="/d0"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="disk_failing", disk="/d0"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="disk_errors", disk="/d0"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="degraded"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="disk_slow", disk="/d0"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="nearly_full"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/q", kind="full"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="stripes_below_target"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/q", kind="metadata_below_target"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="domains_at_risk"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="rebuild_too_slow"}', values: _x10 1x400 }
      - { series: 'ebbfs_problem{pool="/p", kind="scrub_overdue"}', values: _x10 1x400 }
    alert_rule_test:
      - { alertname: EbbfsDataLost, eval_time: 9m }
      - alertname: EbbfsDataLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, pool: /p, kind: damaged }
            exp_annotations:
              summary: "Some data in /p cannot be read. Bring back lost disks; `ebbfs scrub` lists the files."
      - { alertname: EbbfsNoTolerance, eval_time: 10m }
      - alertname: EbbfsNoTolerance
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical, pool: /p, kind: no_tolerance }
            exp_annotations:
              summary: "One more lost disk may lose data in /p."
      - { alertname: EbbfsCannotCommit, eval_time: 10m }
      - alertname: EbbfsCannotCommit
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical, pool: /p, kind: cannot_commit }
            exp_annotations:
              summary: "Changes to /p cannot be made durable. `ebbfs status` says why."
      - { alertname: EbbfsDiskLost, eval_time: 14m }
      - alertname: EbbfsDiskLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, kind: disk_lost, disk: /d0 }
            exp_annotations:
              summary: "The disk /d0 is out of service. Reconnect or replace it."
      - { alertname: EbbfsDiskFailing, eval_time: 9m }
      - alertname: EbbfsDiskFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, kind: disk_failing, disk: /d0 }
            exp_annotations:
              summary: "The drive of /d0 says that it is failing. Replace it."
      - { alertname: EbbfsDiskErrors, eval_time: 9m }
      - alertname: EbbfsDiskErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, kind: disk_errors, disk: /d0 }
            exp_annotations:
              summary: "The disk /d0 has damaged shards or hung again and again."
      - { alertname: EbbfsDegraded, eval_time: 39m }
      - alertname: EbbfsDegraded
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, kind: degraded }
            exp_annotations:
              summary: "/p has lacked some redundancy for half an hour."
      - { alertname: EbbfsDiskSlow, eval_time: 39m }
      - alertname: EbbfsDiskSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, kind: disk_slow, disk: /d0 }
            exp_annotations:
              summary: "The disk /d0 is much slower than the others. Check the drive and its cable."
      - { alertname: EbbfsNearlyFull, eval_time: 39m }
      - alertname: EbbfsNearlyFull
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p }
            exp_annotations:
              summary: "/p has little room left, or none."
          - exp_labels: { severity: warning, pool: /q }
            exp_annotations:
              summary: "/q has little room left, or none."
      - { alertname: EbbfsBelowTarget, eval_time: 369m }
      - alertname: EbbfsBelowTarget
        eval_time: 370m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p }
            exp_annotations:
              summary: "/p has been below its durability target for six hours."
          - exp_labels: { severity: warning, pool: /q }
            exp_annotations:
              summary: "/q has been below its durability target for six hours."
      - { alertname: EbbfsDomainsAtRisk, eval_time: 369m }
      - alertname: EbbfsDomainsAtRisk
        eval_time: 370m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, kind: domains_at_risk }
            exp_annotations:
              summary: "Fewer failure domains of /p may fail than domain_tolerance asks for."
      - { alertname: EbbfsRebuildTooSlow, eval_time: 369m }
      - alertname: EbbfsRebuildTooSlow
        eval_time: 370m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, kind: rebuild_too_slow }
            exp_annotations:
              summary: "A rebuild in /p would take longer than repair_hours assumes."
      - { alertname: EbbfsProblem, eval_time: 14m }
      - alertname: EbbfsProblem
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, pool: /p, kind: scrub_overdue }
            exp_annotations:
              summary: "/p has the problem scrub_overdue. `ebbfs status` says what to do."
