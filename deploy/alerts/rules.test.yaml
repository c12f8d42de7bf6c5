# promtool test rules deploy/alerts/rules.test.yaml
# Samples are a minute apart. A check without exp_alerts expects silence.
rule_files:
  - rules.yaml

tests:
  - name: a broker that stays down, and one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="quintet", instance="dead"}', values: 1 1 0 0 0 0}
      - {series: 'up{job="quintet", instance="restarted"}', values: 1 1 1 0 1 1}
      - {series: 'up{job="other", instance="stranger"}', values: 0+0x5}
    alert_rule_test:
      - {alertname: QuintetDown, eval_time: 3m}
      - alertname: QuintetDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: quintet, instance: dead}
            exp_annotations:
              summary: Prometheus cannot scrape dead.

  - name: a target that disappears
    interval: 1m
    input_series:
      - {series: 'up{job="quintet", instance="gone"}', values: 1 1 stale}
    alert_rule_test:
      - {alertname: QuintetDown, eval_time: 1m}
      - alertname: QuintetDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: quintet}
            exp_annotations:
              summary: Prometheus cannot scrape any Quintet broker.

  - name: only a queue that is deep and keeps growing
    interval: 1m
    input_series:
      - {series: 'quintet_queue_depth{queue="growing"}', values: 2000+100x30}
      - {series: 'quintet_queue_depth{queue="shallow"}', values: 0+10x30}
      - {series: 'quintet_queue_depth{queue="shrinking"}', values: 9000-100x30}
      - {series: 'quintet_queue_depth{queue="one batch"}', values: 0 0 5000+0x28}
    alert_rule_test:
      - {alertname: QuintetBacklogGrowing, eval_time: 15m}
      - alertname: QuintetBacklogGrowing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, queue: growing}
            exp_annotations:
              summary: Queue growing keeps growing, and holds 4k messages.

  - name: a queue that nobody reads, and one that keeps moving
    interval: 1m
    input_series:
      - {series: 'quintet_queue_oldest_age_seconds{queue="stuck"}', values: 0+60x20}
      - {series: 'quintet_queue_oldest_age_seconds{queue="moving"}', values: 300+0x20}
    alert_rule_test:
      - {alertname: QuintetOldestMessageTooOld, eval_time: 15m}
      - alertname: QuintetOldestMessageTooOld
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, queue: stuck}
            exp_annotations:
              summary: A message has waited in queue stuck for 20m 0s.

  - name: one lost message, among drops that are normal
    interval: 1m
    input_series:
      - {series: 'quintet_messages_dropped_total{reason="expired"}', values: 0+0x4 1+0x10}
      - {series: 'quintet_messages_dropped_total{reason="duplicate"}', values: 0+50x15}
      - {series: 'quintet_messages_dropped_total{reason="no_subscriber"}', values: 0+50x15}
      - {series: 'quintet_messages_dropped_total{reason="purged"}', values: 0+50x15}
      - {series: 'quintet_messages_dropped_total{reason="hook"}', values: 0+50x15}
    alert_rule_test:
      - {alertname: QuintetMessagesDropped, eval_time: 4m}
      - alertname: QuintetMessagesDropped
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, reason: expired}
            exp_annotations:
              summary: Messages were dropped as expired in the last 5 minutes.
      - {alertname: QuintetMessagesDropped, eval_time: 15m}

  - name: one dead letter
    interval: 1m
    input_series:
      - {series: quintet_messages_dead_lettered_total, values: 0+0x4 1+0x10}
    alert_rule_test:
      - {alertname: QuintetMessagesDeadLettered, eval_time: 4m}
      - alertname: QuintetMessagesDeadLettered
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Messages used up their attempts and were dead-lettered in the last 5 minutes.
      - {alertname: QuintetMessagesDeadLettered, eval_time: 15m}

  - name: memory that stays high, and a burst that passes
    interval: 1m
    input_series:
      - {series: 'quintet_memory_used_bytes{instance="full"}', values: 900+0x6}
      - {series: 'quintet_memory_limit_bytes{instance="full"}', values: 1000+0x6}
      - {series: 'quintet_memory_used_bytes{instance="burst"}', values: 800 990 990 800+0x3}
      - {series: 'quintet_memory_limit_bytes{instance="burst"}', values: 1000+0x6}
    alert_rule_test:
      - {alertname: QuintetMemoryNearLimit, eval_time: 4m}
      - alertname: QuintetMemoryNearLimit
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: full}
            exp_annotations:
              summary: Memory is at 90% of the limit, past which sends are refused.

  - name: a disk that stays nearly full, a burst that passes, and one with room
    interval: 1m
    input_series:
      - {series: 'quintet_disk_used_bytes{instance="full"}', values: 800+0x6}
      - {series: 'quintet_disk_limit_bytes{instance="full"}', values: 1000+0x6}
      - {series: 'quintet_disk_used_bytes{instance="burst"}', values: 100 990 990 100+0x3}
      - {series: 'quintet_disk_limit_bytes{instance="burst"}', values: 1000+0x6}
      - {series: 'quintet_disk_used_bytes{instance="roomy"}', values: 700+0x6}
      - {series: 'quintet_disk_limit_bytes{instance="roomy"}', values: 1000+0x6}
    alert_rule_test:
      - {alertname: QuintetDiskNearlyFull, eval_time: 4m}
      - alertname: QuintetDiskNearlyFull
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: full}
            exp_annotations:
              summary: The data directory is at 80% of its limit, near which sends are refused.

  - name: one disk error, and old ones that a restart forgets
    interval: 1m
    input_series:
      - {series: 'quintet_disk_errors_total{instance="failing"}', values: 0+0x4 1+0x10}
      - {series: 'quintet_disk_errors_total{instance="restarted"}', values: 7+0x4 0+0x10}
    alert_rule_test:
      - {alertname: QuintetDiskErrors, eval_time: 4m}
      - alertname: QuintetDiskErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: failing}
            exp_annotations:
              summary: The disk failed or held damaged data in the last 5 minutes. The log names the file.
      - {alertname: QuintetDiskErrors, eval_time: 15m}

  - name: one slow subscriber, among other disconnects
    interval: 1m
    input_series:
      - {series: 'quintet_disconnects_total{reason="slow_subscriber"}', values: 0+0x4 1+0x10}
      - {series: 'quintet_disconnects_total{reason="idle"}', values: 0+5x15}
    alert_rule_test:
      - {alertname: QuintetSlowSubscribersCutOff, eval_time: 4m}
      - alertname: QuintetSlowSubscribersCutOff
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, reason: slow_subscriber}
            exp_annotations:
              summary: Subscribers that fell behind were disconnected in the last 5 minutes.
      - {alertname: QuintetSlowSubscribersCutOff, eval_time: 15m}
