# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a burst in the outbox passes, and a backlog does not
    interval: 1m
    input_series:
      - {series: holdfast_outbox, values: 0 500 0 0 0 200x6}
    alert_rule_test:
      - {eval_time: 4m, alertname: HoldfastOutboxStuck}
      - eval_time: 11m
        alertname: HoldfastOutboxStuck
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "State changes are not reaching the log. Check NATS and its disk."}
  - name: a moment's lag passes, and a gateway that stays behind does not
    interval: 1m
    input_series:
      - {series: holdfast_delivery_lag_seconds, values: 0 30 0 0 10+60x5}
    alert_rule_test:
      - {eval_time: 3m, alertname: HoldfastDeliveryLag}
      - eval_time: 7m
        alertname: HoldfastDeliveryLag
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Stored events reach a gateway late, or not at all."}
  - name: a restart of log-keeper raises no alert, and its absence does
    interval: 1m
    input_series:
      - {series: holdfast_log_bytes, values: 100 stale _x3 100 stale}
    alert_rule_test:
      - {eval_time: 16m, alertname: HoldfastLogKeeperAbsent}
      - eval_time: 25m
        alertname: HoldfastLogKeeperAbsent
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No log-keeper is archiving, so the log will fill and refuse writers; run `holdfast doctor`."}
