# Prometheus alert rules for ebbfs. They suit both `ebbfs serve` and `ebbfs status --prometheus`.
# The first three watch the metrics themselves. The others give each problem that `ebbfs status`
# lists a severity, and the time that it may last.
groups:
  - name: ebbfs
    rules:
      - alert: EbbfsDown
        expr: ebbfs_up == 0 or ebbfs_mounted == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pool }} is not mounted, or does not answer."

      # A server that has stopped cannot report `ebbfs_up 0`.
      - alert: EbbfsMetricsMissing
        expr: last_over_time(ebbfs_up[1d]) unless ebbfs_up
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The metrics of {{ $labels.pool }} have stopped arriving."

      # node_exporter goes on serving a file that its timer no longer writes.
      - alert: EbbfsMetricsStale
        expr: time() - ebbfs_status_timestamp_seconds > 3600
        labels: { severity: warning }
        annotations:
          summary: "The metrics of {{ $labels.pool }} are over an hour old."

      - alert: EbbfsDataLost
        expr: ebbfs_problem{kind="damaged"}
        labels: { severity: critical }
        annotations:
          summary: "Some data in {{ $labels.pool }} cannot be read. Bring back lost disks; `ebbfs scrub` lists the files."

      - alert: EbbfsNoTolerance
        expr: ebbfs_problem{kind="no_tolerance"}
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "One more lost disk may lose data in {{ $labels.pool }}."

      - alert: EbbfsCannotCommit
        expr: ebbfs_problem{kind="cannot_commit"}
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Changes to {{ $labels.pool }} cannot be made durable. `ebbfs status` says why."

      - alert: EbbfsDiskLost
        expr: ebbfs_problem{kind="disk_lost"}
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The disk {{ $labels.disk }} is out of service. Reconnect or replace it."

      - alert: EbbfsDiskFailing
        expr: ebbfs_problem{kind="disk_failing"}
        labels: { severity: warning }
        annotations:
          summary: "The drive of {{ $labels.disk }} says that it is failing. Replace it."

      - alert: EbbfsDiskErrors
        expr: ebbfs_problem{kind="disk_errors"}
        labels: { severity: warning }
        annotations:
          summary: "The disk {{ $labels.disk }} has damaged shards or hung again and again."

      - alert: EbbfsDegraded
        expr: ebbfs_problem{kind="degraded"}
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has lacked some redundancy for half an hour."

      - alert: EbbfsDiskSlow
        expr: ebbfs_problem{kind="disk_slow"}
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The disk {{ $labels.disk }} is much slower than the others. Check the drive and its cable."

      - alert: EbbfsNearlyFull
        expr: max without (kind) (ebbfs_problem{kind=~"nearly_full|full"})
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has little room left, or none."

      - alert: EbbfsBelowTarget
        expr: max without (kind) (ebbfs_problem{kind=~"stripes_below_target|metadata_below_target"})
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has been below its durability target for six hours."

      - alert: EbbfsDomainsAtRisk
        expr: ebbfs_problem{kind="domains_at_risk"}
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "Fewer failure domains of {{ $labels.pool }} may fail than domain_tolerance asks for."

      - alert: EbbfsRebuildTooSlow
        expr: ebbfs_problem{kind="rebuild_too_slow"}
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "A rebuild in {{ $labels.pool }} would take longer than repair_hours assumes."

      # Every kind that has no rule above, those of later releases included.
      - alert: EbbfsProblem
        expr: |
          ebbfs_problem{
            kind!~"damaged|no_tolerance|cannot_commit|disk_lost|disk_failing",
            kind!~"disk_errors|degraded|disk_slow|nearly_full|full",
            kind!~"stripes_below_target|metadata_below_target|domains_at_risk|rebuild_too_slow",
          }
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has the problem {{ $labels.kind }}. `ebbfs status` says what to do."
