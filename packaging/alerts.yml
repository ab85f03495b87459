# Prometheus alert rules for ebbfs. They suit both `ebbfs serve` and `ebbfs status --prometheus`.
groups:
  - name: ebbfs
    rules:
      - alert: EbbfsDataLost
        expr: ebbfs_health{state="damaged"} == 1
        labels: { severity: critical }
        annotations:
          summary: "Some data in {{ $labels.pool }} cannot be read. Bring back lost disks; `ebbfs scrub` lists the files."

      - alert: EbbfsNoTolerance
        expr: ebbfs_tolerance == 0 unless ignoring (state) ebbfs_health{state="damaged"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "One more lost disk may lose data in {{ $labels.pool }}."

      - alert: EbbfsCannotCommit
        expr: ebbfs_cannot_commit == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Changes to {{ $labels.pool }} cannot be made durable. `ebbfs status` says why."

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

      - alert: EbbfsDiskLost
        expr: ebbfs_disk_state{state=~"missing|failed|unresponsive"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The disk {{ $labels.disk }} is {{ $labels.state }}. Reconnect or replace it."

      - alert: EbbfsDegraded
        expr: ebbfs_health{state="degraded"} == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has lacked some redundancy for half an hour."

      - alert: EbbfsDiskErrors
        expr: increase(ebbfs_disk_errors_total[1d]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Damaged shards were found on {{ $labels.disk }} in the last day."

      - alert: EbbfsDiskSlow
        expr: ebbfs_disk_slow == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The disk {{ $labels.disk }} is much slower than the others. Check the drive and its cable."

      - alert: EbbfsBelowTarget
        expr: ebbfs_stripes_below_target > 0 or ebbfs_metadata_below_target == 1
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has been below its durability target for six hours."

      - alert: EbbfsDomainsAtRisk
        expr: ebbfs_domain_tolerance < ebbfs_domain_tolerance_wanted
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "Fewer failure domains of {{ $labels.pool }} may fail than domain_tolerance asks for."

      - alert: EbbfsRebuildTooSlow
        expr: ebbfs_rebuild_seconds > ebbfs_assumed_rebuild_seconds
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "A rebuild in {{ $labels.pool }} would take longer than repair_hours assumes."

      - alert: EbbfsNearlyFull
        expr: ebbfs_available_bytes / (ebbfs_available_bytes + ebbfs_logical_bytes) < 0.05
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has less than 5% of its room left."
