# promtool test rules deploy/prometheus/alerts.test.yml
# In each case relay `a` is in trouble, and most others come close without being so.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a lost scrape is not an outage
    interval: 1m
    input_series:
      - {series: 'up{job="relayd", instance="a"}', values: 1 0 0 0}
      - {series: 'up{job="relayd", instance="b"}', values: 1 1 0 1}
      - {series: 'up{job="other", instance="c"}', values: 0 0 0 0}
    alert_rule_test:
      - alertname: RelaydDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: critical}
            exp_annotations: {summary: a does not answer scrapes.}

  - name: an evicted pod is missed for a day, and one that is replaced is not
    interval: 1m
    input_series:
      - {series: 'up{job="relayd", instance="a"}', values: 1x4 stale}
      - {series: 'up{job="relayd", instance="b"}', values: 1x4 stale _ 1x1500}
      - {series: 'up{job="relayd", instance="relabelled", pod="old"}', values: 1x4 stale}
      - {series: 'up{job="relayd", instance="relabelled", pod="new"}', values: _x5 1x1500}
      - {series: 'up{job="other", instance="c"}', values: 1x4 stale}
    alert_rule_test:
      - {alertname: RelaydVanished, eval_time: 6m}
      - alertname: RelaydVanished
        eval_time: 7m
        exp_alerts: &vanished
          - exp_labels: {job: relayd, instance: a, severity: critical}
            exp_annotations: {summary: a is no longer among Prometheus's targets.}
      - {alertname: RelaydVanished, eval_time: 24h, exp_alerts: *vanished}
      - {alertname: RelaydVanished, eval_time: 24h5m}

  - name: the last target disappears
    interval: 1m
    input_series:
      - {series: 'up{job="relayd", instance="a"}', values: 1x10 stale}
      - {series: 'up{job="other", instance="b"}', values: 1x20}
    alert_rule_test:
      - {alertname: RelaydNoTargets, eval_time: 15m}
      - alertname: RelaydNoTargets
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: relayd, severity: critical}
            exp_annotations:
              summary: Prometheus knows of no relay, so it is watching none.

  - name: a slow first start is allowed
    interval: 1m
    input_series:
      - {series: 'relayd_ready{job="relayd", instance="a"}', values: 0 0 0 0}
      - {series: 'relayd_ready{job="relayd", instance="b"}', values: 1 0 0 0}
    alert_rule_test:
      - alertname: RelaydNotReady
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: critical}
            exp_annotations: {summary: a is running but not serving.}

  - name: an upgrade and a rollback are not a crash loop
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="relayd", instance="a"}', values: 0 0 90 150 210}
      - {series: 'process_start_time_seconds{job="relayd", instance="b"}', values: 0 0 90 90 210}
    alert_rule_test:
      - alertname: RelaydRestarting
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: warning}
            exp_annotations: {summary: a restarted 3 times in 30 minutes.}

  - name: a relay that was never busy may be idle
    interval: 1m
    input_series:
      - series: 'relayd_requests_total{job="relayd", instance="a", rpc="Lane", code="OK"}'
        values: 0+120000x10 1200000x10
      - series: 'relayd_requests_total{job="relayd", instance="b", rpc="Solve", code="OK"}'
        values: 0+1x10 10x10
      - series: 'relayd_requests_total{job="relayd", instance="c", rpc="Lane", code="OK"}'
        values: 0+120000x20
    alert_rule_test:
      - {alertname: RelaydTrafficStopped, eval_time: 13m}
      - alertname: RelaydTrafficStopped
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: warning}
            exp_annotations: {summary: "a was busy, and now gets no requests."}

  - name: a late stream shows beside a busy lane, and an occasional slow call does not
    interval: 1m
    input_series:
      - series: 'relayd_requests_total{job="relayd", instance="a", rpc="StreamSlots", code="OK"}'
        values: 0+6000x10
      - series: 'relayd_deadline_misses_total{job="relayd", instance="a", rpc="StreamSlots"}'
        values: 0+120x10
      - series: 'relayd_requests_total{job="relayd", instance="a", rpc="Lane", code="OK"}'
        values: 0+120000x10
      - series: 'relayd_deadline_misses_total{job="relayd", instance="a", rpc="Lane"}'
        values: 0+1000x10
      - series: 'relayd_requests_total{job="relayd", instance="b", rpc="Solve", code="OK"}'
        values: 0+1x10
      - series: 'relayd_deadline_misses_total{job="relayd", instance="b", rpc="Solve"}'
        values: 0+1x10
    alert_rule_test:
      - {alertname: RelaydDeadlineMisses, eval_time: 4m}
      - alertname: RelaydDeadlineMisses
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, rpc: StreamSlots, severity: warning}
            exp_annotations: {summary: a is late with 2% of StreamSlots requests.}

  - name: the controller's word counts, even when the daemon sees nothing late
    interval: 1m
    input_series:
      - series: 'relayd_controller_latency_seconds_count{job="relayd", instance="a"}'
        values: 0+6000x10
      - {series: 'relayd_controller_late_total{job="relayd", instance="a"}', values: 0+900x10}
      - series: 'relayd_requests_total{job="relayd", instance="a", rpc="StreamSlots", code="OK"}'
        values: 0+6000x10
      - series: 'relayd_deadline_misses_total{job="relayd", instance="a", rpc="StreamSlots"}'
        values: 0x10
      - series: 'relayd_controller_latency_seconds_count{job="relayd", instance="b"}'
        values: 0+6000x10
      - {series: 'relayd_controller_late_total{job="relayd", instance="b"}', values: 0+50x10}
    alert_rule_test:
      - alertname: RelaydDeadlineMisses
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, rpc: controller, severity: warning}
            exp_annotations: {summary: a is late with 15% of controller requests.}

  - name: a call that its client cancels is not a refusal
    interval: 1m
    input_series:
      - series: 'relayd_requests_total{job="relayd", instance="a", code="OK"}'
        values: 0+970x15
      - series: 'relayd_requests_total{job="relayd", instance="a", code="INVALID_ARGUMENT"}'
        values: 0+10x15
      - series: 'relayd_requests_total{job="relayd", instance="a", code="RESOURCE_EXHAUSTED"}'
        values: 0+10x15
      - series: 'relayd_requests_total{job="relayd", instance="a", code="FAILED_PRECONDITION"}'
        values: 0+10x15
      - series: 'relayd_requests_total{job="relayd", instance="b", code="CANCELLED"}'
        values: 0+1000x15
      - series: 'relayd_requests_total{job="relayd", instance="b", code="INVALID_ARGUMENT"}'
        values: 0+9x15
    alert_rule_test:
      - {alertname: RelaydRequestsRefused, eval_time: 9m}
      - alertname: RelaydRequestsRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: warning}
            exp_annotations: {summary: a refuses 3% of requests.}

  - name: one internal error is enough, for ten minutes
    interval: 1m
    input_series:
      - series: 'relayd_requests_total{job="relayd", instance="a", code="INTERNAL"}'
        values: 0 0 1x15
      - series: 'relayd_requests_total{job="relayd", instance="b", code="INTERNAL"}'
        values: 5 5 0x15
    alert_rule_test:
      - alertname: RelaydInternalErrors
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: critical}
            exp_annotations: {summary: A request failed inside the daemon on a.}
      - {alertname: RelaydInternalErrors, eval_time: 13m}

  - name: muted rows and those far below target are outage, and masked rows count for nothing
    interval: 1m
    input_series:
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="ok"}', values: 0+50x15}
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="skipped"}', values: 0+900x15}
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="invalid"}', values: 0+25x15}
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="infeasible"}', values: 0+5x15}
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="imprecise"}', values: 0+5x15}
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="no_guarantee"}', values: 0+5x15}
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="over_power_limit"}', values: 0+5x15}
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="over_slot_limit"}', values: 0+5x15}
      - {series: 'relayd_rows_total{job="relayd", instance="a", status="best_effort"}', values: 0+25x15}
      - {series: 'relayd_sinr_margin_db_bucket{job="relayd", instance="a", le="-3.0"}', values: 0+5x15}
      - {series: 'relayd_sinr_margin_db_bucket{job="relayd", instance="a", le="-1.0"}', values: 0+20x15}
      - {series: 'relayd_rows_total{job="relayd", instance="sharing", status="ok"}', values: 0+149x15}
      - {series: 'relayd_rows_total{job="relayd", instance="sharing", status="best_effort"}', values: 0+124x15}
      - {series: 'relayd_sinr_margin_db_bucket{job="relayd", instance="sharing", le="-3.0"}', values: 0+21x15}
      - {series: 'relayd_sinr_margin_db_bucket{job="relayd", instance="sharing", le="-1.0"}', values: 0+91x15}
      - {series: 'relayd_rows_total{job="relayd", instance="starved", status="best_effort"}', values: 0+100x15}
      - {series: 'relayd_sinr_margin_db_bucket{job="relayd", instance="starved", le="-3.0"}', values: 0+90x15}
      - {series: 'relayd_rows_total{job="relayd", instance="b", status="ok"}', values: 0+81x15}
      - {series: 'relayd_rows_total{job="relayd", instance="b", status="skipped"}', values: 0+900x15}
      - {series: 'relayd_rows_total{job="relayd", instance="b", status="invalid"}', values: 0+1x15}
      - {series: 'relayd_rows_total{job="relayd", instance="b", status="infeasible"}', values: 0+19x15}
      - {series: 'relayd_rows_total{job="relayd", instance="idle", status="invalid"}', values: 0x15}
      - {series: 'relayd_rows_total{job="relayd", instance="idle", status="infeasible"}', values: 0x15}
    alert_rule_test:
      - {alertname: RelaydOutage, eval_time: 9m}
      - alertname: RelaydOutage
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: warning}
            exp_annotations: {summary: "30% of rows on a are muted, or 3 dB or more below their SINR targets."}
          - exp_labels: {job: relayd, instance: starved, severity: warning}
            exp_annotations: {summary: "90% of rows on starved are muted, or 3 dB or more below their SINR targets."}
      - {alertname: RelaydInvalidRows, eval_time: 9m}
      - alertname: RelaydInvalidRows
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: warning}
            exp_annotations: {summary: 20% of rows on a are invalid.}

  - name: streams count against each relay's own limit
    interval: 1m
    input_series:
      - {series: 'relayd_open_streams{job="relayd", instance="a"}', values: 9x5}
      - {series: 'relayd_max_streams{job="relayd", instance="a"}', values: 10x5}
      - {series: 'relayd_open_streams{job="relayd", instance="b"}', values: 200x5}
      - {series: 'relayd_max_streams{job="relayd", instance="b"}', values: 256x5}
    alert_rule_test:
      - {alertname: RelaydStreamsNearLimit, eval_time: 4m}
      - alertname: RelaydStreamsNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: warning}
            exp_annotations: {summary: a uses 90% of its streams.}

  - name: a short peak of memory is allowed
    interval: 1m
    input_series:
      - series: 'process_resident_memory_bytes{job="relayd", instance="a"}'
        values: 838860800x10
      - series: 'process_resident_memory_bytes{job="relayd", instance="b"}'
        values: 800000000x5 900000000x4
      - series: 'process_resident_memory_bytes{job="relayd", instance="small"}'
        values: 314572800x10
      - series: 'relayd_max_memory_bytes{job="relayd", instance="small"}'
        values: 268435456x10
      - series: 'process_resident_memory_bytes{job="relayd", instance="large"}'
        values: 838860800x10
      - series: 'relayd_max_memory_bytes{job="relayd", instance="large"}'
        values: 2147483648x10
    alert_rule_test:
      - alertname: RelaydMemoryHigh
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: warning}
            exp_annotations: {summary: a holds 800MiB of memory.}
          - exp_labels: {job: relayd, instance: small, severity: warning}
            exp_annotations: {summary: small holds 300MiB of memory.}

  - name: the warning comes a week ahead, and ends on renewal
    interval: 1m
    input_series:
      - series: 'relayd_tls_certificate_expiry_timestamp_seconds{job="relayd", instance="a"}'
        values: 604890 604890 604890 7776000
    alert_rule_test:
      - {alertname: RelaydCertificateExpiring, eval_time: 1m}
      - alertname: RelaydCertificateExpiring
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: relayd, instance: a, severity: warning}
            exp_annotations: {summary: The certificate of a has less than a week left.}
      - {alertname: RelaydCertificateExpiring, eval_time: 3m}
