# For a Prometheus that scrapes each replica's /metrics under the job `holdfast`.
groups:
  - name: holdfast
    rules:
      - alert: HoldfastReplicaDown
        expr: up{job="holdfast"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer."}
      - alert: HoldfastHeartbeatAbsent
        expr: absent(holdfast_outbox)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No heartbeat is counting. Lost links go unnoticed; run `holdfast doctor`."}
      - alert: HoldfastLogKeeperAbsent
        expr: absent(holdfast_log_bytes)
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "No log-keeper is archiving, so the log will fill and refuse writers; run `holdfast doctor`."}
      - alert: HoldfastOutboxStuck
        expr: max(min_over_time(holdfast_outbox[5m])) > 100
        labels: {severity: critical}
        annotations: {summary: "State changes are not reaching the log. Check NATS and its disk."}
      - alert: HoldfastChangesRejected
        expr: max(holdfast_outbox_rejects) > 0
        labels: {severity: warning}
        annotations: {summary: "The log could not take some state changes. The table outbox_rejects has them."}
      - alert: HoldfastDeliveryLag
        expr: max(holdfast_delivery_lag_seconds) > 5
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Stored events reach a gateway late, or not at all."}
      - alert: HoldfastReadsFailing
        expr: sum(increase(holdfast_consumer_restarts_total[15m])) > 20 or sum(increase(holdfast_catch_up_failures_total[15m])) > 100
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Gateways keep failing to read the log. Their logs have the cause."}
      - alert: HoldfastUnavailable
        expr: sum(rate(holdfast_refusals_total{code=~"unavailable|internal|too_many_links"}[5m])) > 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Requests are failing; run `holdfast doctor`."}
      - alert: HoldfastClientsMissEvents
        expr: sum(increase(holdfast_resets_total[15m])) > 10
        labels: {severity: warning}
        annotations: {summary: "Clients are being reset. Are log.retention and log.session_max_size enough, or has NATS lost events?"}
      - alert: HoldfastResurrectionsFailing
        expr: sum(increase(holdfast_app_resurrection_failed_total[15m])) > 20
        labels: {severity: warning}
        annotations: {summary: "An app's server is down. app-lifecycle's log says whose."}
      - alert: HoldfastQueueBacklog
        expr: max(holdfast_queue_depth{status="queued"}) > 10
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Tasks are waiting. Raise tasks.max_active, or check the agents."}
      - alert: HoldfastProviderFailing
        expr: sum(increase(holdfast_sandbox_call_duration_seconds_count{failed="true"}[15m])) > 5
        labels: {severity: warning}
        annotations: {summary: "Calls to a sandbox provider fail; run `holdfast doctor --provider NAME`."}
      - alert: HoldfastLocksLost
        expr: sum(increase(holdfast_fenced_total[15m])) > 5
        labels: {severity: warning}
        annotations: {summary: "Replicas stall for longer than redis.lease, and lose their locks."}
      - alert: HoldfastKeepalivesFailed
        expr: max(holdfast_keepalives{status="failed"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Lobbies are unprotected; run `holdfast lobbies`."}
