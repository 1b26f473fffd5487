# docs/monitoring.md says what to do about each alert.
groups:
  - name: relayd-availability
    rules:
      - alert: RelaydDown
        expr: up{job="relayd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: RelaydVanished
        # A target that discovery no longer finds has no `up` at all.
        expr: |
          group by (job, instance) (last_over_time(up{job="relayd"}[1d]))
          unless on (job, instance) up{job="relayd"}
        # Long enough to replace a pod.
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is no longer among Prometheus's targets."

      - alert: RelaydNoTargets
        expr: absent(up{job="relayd"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus knows of no relay, so it is watching none.

      - alert: RelaydNotReady
        expr: relayd_ready{job="relayd"} == 0
        # Long enough for a first start, which compiles the solver.
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is running but not serving."

      - alert: RelaydRestarting
        expr: changes(process_start_time_seconds{job="relayd"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} restarted {{ $value }} times in 30 minutes."

      - alert: RelaydTrafficStopped
        expr: |
          sum by (job, instance) (rate(relayd_requests_total{job="relayd"}[2m])) == 0
          and sum by (job, instance) (rate(relayd_requests_total{job="relayd"}[1h])) > 1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} was busy, and now gets no requests."

  - name: relayd-requests
    rules:
      - alert: RelaydDeadlineMisses
        # What controllers report, and then the daemon's own view for those that report nothing.
        # That is for each rpc, so that a busy lane does not hide a late stream.
        expr: |
          label_replace(
            rate(relayd_controller_late_total{job="relayd"}[5m])
            / rate(relayd_controller_latency_seconds_count{job="relayd"}[5m]) > 0.01
            and rate(relayd_controller_latency_seconds_count{job="relayd"}[5m]) > 1,
            "rpc", "controller", "", ""
          ) or on (job, instance)
          sum by (job, instance, rpc) (rate(relayd_deadline_misses_total{job="relayd"}[5m]))
          / sum by (job, instance, rpc) (rate(relayd_requests_total{job="relayd"}[5m])) > 0.01
          and sum by (job, instance, rpc) (rate(relayd_requests_total{job="relayd"}[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} is late with {{ $value | humanizePercentage }}
            of {{ $labels.rpc }} requests.

      - alert: RelaydRequestsRefused
        expr: |
          sum by (job, instance) (rate(relayd_requests_total{job="relayd",
            code=~"INVALID_ARGUMENT|RESOURCE_EXHAUSTED|FAILED_PRECONDITION"}[5m]))
          / sum by (job, instance) (rate(relayd_requests_total{job="relayd"}[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $value | humanizePercentage }} of requests."

      - alert: RelaydInternalErrors
        expr: |
          sum by (job, instance) (
            increase(relayd_requests_total{job="relayd", code="INTERNAL"}[10m])
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: "A request failed inside the daemon on {{ $labels.instance }}."

  - name: relayd-radio
    rules:
      - alert: RelaydOutage
        # Skipped rows were not asked for, and invalid ones have an alert of their own. A healthy
        # link that shares its power sends many best-effort rows a little below their targets.
        expr: |
          sum by (job, instance) (
            rate(relayd_rows_total{job="relayd", status!~"ok|best_effort|skipped|invalid"}[5m])
            or rate(relayd_sinr_margin_db_bucket{job="relayd", le="-3.0"}[5m])
          ) / sum by (job, instance) (
            rate(relayd_rows_total{job="relayd", status!~"skipped|invalid"}[5m])
          ) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of rows on {{ $labels.instance }}
            are muted, or 3 dB or more below their SINR targets.

      - alert: RelaydInvalidRows
        expr: |
          sum by (job, instance) (rate(relayd_rows_total{job="relayd", status="invalid"}[5m]))
          / sum by (job, instance) (rate(relayd_rows_total{job="relayd", status!="skipped"}[5m]))
          > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of rows on {{ $labels.instance }} are invalid."

  - name: relayd-resources
    rules:
      - alert: RelaydStreamsNearLimit
        expr: relayd_open_streams{job="relayd"} / relayd_max_streams{job="relayd"} > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its streams."

      - alert: RelaydMemoryHigh
        # A daemon from before 1.2.0 does not publish its limit, which is 768 MiB.
        expr: |
          process_resident_memory_bytes{job="relayd"}
            > (relayd_max_memory_bytes or process_resident_memory_bytes * 0 + 768 * 2^20)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds {{ $value | humanize1024 }}B of memory."

      - alert: RelaydCertificateExpiring
        expr: relayd_tls_certificate_expiry_timestamp_seconds{job="relayd"} - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has less than a week left."
