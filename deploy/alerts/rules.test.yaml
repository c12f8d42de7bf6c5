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

  - name: one namespace's broker vanishes, while another's is replaced by a rollout
    interval: 1m
    input_series:
      - {series: 'up{job="quintet", namespace="shop", service="quintet", instance="a"}', values: 1 1 stale}
      - {series: 'up{job="quintet", namespace="logs", service="quintet", instance="old"}', values: 1 1 stale}
      - {series: 'up{job="quintet", namespace="logs", service="quintet", instance="new"}', values: _ _ _ 1+0x120}
    alert_rule_test:
      - {alertname: QuintetDown, eval_time: 3m}
      - alertname: QuintetDown
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: critical, job: quintet, namespace: shop, service: quintet}
            exp_annotations:
              summary: Prometheus cannot scrape any Quintet broker in shop.

  - name: a job that never had a target
    interval: 1m
    input_series:
      - {series: 'up{job="other", instance="stranger"}', values: 1+0x5}
    alert_rule_test:
      - alertname: QuintetDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: quintet}
            exp_annotations:
              summary: Prometheus cannot scrape any Quintet broker.

  - name: a container and a pod that restart every two minutes, beside one rollout
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="quintet", instance="crashing"}', values: 0 0 120 120 240 240 360 360}
      - {series: 'process_start_time_seconds{job="quintet", instance="updated"}', values: 0 0 120+0x5}
      - {series: 'process_start_time_seconds{job="other", instance="stranger"}', values: 0+60x7}
      - {series: 'process_start_time_seconds{job="quintet", pod="evicted", instance="a"}', values: 0 0 stale}
      - {series: 'process_start_time_seconds{job="quintet", pod="evicted", instance="b"}', values: _ _ 120 120 stale}
      - {series: 'process_start_time_seconds{job="quintet", pod="evicted", instance="c"}', values: _ _ _ _ 240 240 stale}
      - {series: 'process_start_time_seconds{job="quintet", pod="evicted", instance="d"}', values: _ _ _ _ _ _ 360 360}
    alert_rule_test:
      - {alertname: QuintetRestarting, eval_time: 5m}
      - alertname: QuintetRestarting
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: quintet, instance: crashing}
            exp_annotations:
              summary: Broker crashing has restarted 3 times in 15 minutes.
          - exp_labels: {severity: critical, job: quintet, pod: evicted}
            exp_annotations:
              summary: Broker evicted has restarted 3 times in 15 minutes.

  - name: refusals that go on, beside a burst and a script's own
    interval: 1m
    input_series:
      - {series: 'quintet_refusals_total{reason="queue_full"}', values: 0+100x30}
      - {series: 'quintet_refusals_total{reason="too_many_connections"}', values: 0+1x30}
      - {series: 'quintet_refusals_total{reason="hook_failed"}', values: 0+5x30}
      - {series: 'quintet_refusals_total{reason="memory"}', values: 0 0 900+0x28}
      - {series: 'quintet_refusals_total{reason="hook"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: QuintetRequestsRefused, eval_time: 14m}
      - alertname: QuintetRequestsRefused
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, reason: queue_full}
            exp_annotations:
              summary: Requests have been refused as queue_full for 15 minutes.
          - exp_labels: {severity: warning, reason: too_many_connections}
            exp_annotations:
              summary: Requests have been refused as too_many_connections for 15 minutes.
          - exp_labels: {severity: warning, reason: hook_failed}
            exp_annotations:
              summary: Requests have been refused as hook_failed for 15 minutes.

  - name: a file that stays bad, and one that is mended
    interval: 1m
    input_series:
      - {series: 'quintet_failed_reloads_total{instance="bad"}', values: 0 0 1+0x40}
      - {series: 'quintet_last_reload_successful{instance="bad"}', values: 1 1 0+0x40}
      - {series: 'quintet_failed_reloads_total{instance="mended"}', values: 0 0 1+0x40}
      - {series: 'quintet_last_reload_successful{instance="mended"}', values: 1 1 0 1+0x39}
    alert_rule_test:
      - {alertname: QuintetReloadFailed, eval_time: 1m}
      - alertname: QuintetReloadFailed
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: A reload has failed on bad. The log names the cause.

  - name: a certificate that has 14 days and 10 minutes left, and one that is renewed
    interval: 1m
    input_series:
      - {series: 'quintet_certificate_expiry_timestamp_seconds{file="old.crt"}', values: 1210200+0x20}
      - {series: 'quintet_certificate_expiry_timestamp_seconds{file="new.crt"}', values: 1210200+0x5 7776000+0x14}
    alert_rule_test:
      - {alertname: QuintetCertificateExpiring, eval_time: 9m}
      - alertname: QuintetCertificateExpiring
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, file: old.crt}
            exp_annotations:
              summary: A certificate in old.crt has expired, or will within 14 days.

  - name: only a queue that is deep and keeps growing
    interval: 1m
    input_series:
      - {series: 'quintet_queue_depth{queue="growing"}', values: 2000+100x30}
      - {series: 'quintet_queue_paused{queue="growing"}', values: 0+0x30}
      - {series: 'quintet_queue_depth{queue="paused"}', values: 2000+100x30}
      - {series: 'quintet_queue_paused{queue="paused"}', values: 1+0x30}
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

  - name: a queue that nobody reads, one that is paused, and one that keeps moving
    interval: 1m
    input_series:
      - {series: 'quintet_queue_oldest_age_seconds{queue="stuck"}', values: 0+60x20}
      - {series: 'quintet_queue_paused{queue="stuck"}', values: 0+0x20}
      - {series: 'quintet_queue_oldest_age_seconds{queue="paused"}', values: 0+60x20}
      - {series: 'quintet_queue_paused{queue="paused"}', values: 1+0x20}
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
      - {series: 'quintet_messages_dropped_total{reason="filtered"}', values: 0+50x15}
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

  - name: a disk that stays nearly full, a burst that passes, one with room, and one full of spare history
    interval: 1m
    input_series:
      - {series: 'quintet_disk_used_bytes{instance="full"}', values: 800+0x6}
      - {series: 'quintet_disk_limit_bytes{instance="full"}', values: 1000+0x6}
      - {series: 'quintet_disk_used_bytes{instance="burst"}', values: 100 990 990 100+0x3}
      - {series: 'quintet_disk_limit_bytes{instance="burst"}', values: 1000+0x6}
      - {series: 'quintet_disk_used_bytes{instance="roomy"}', values: 700+0x6}
      - {series: 'quintet_disk_limit_bytes{instance="roomy"}', values: 1000+0x6}
      - {series: 'quintet_disk_used_bytes{instance="history"}', values: 950+0x6}
      - {series: 'quintet_disk_limit_bytes{instance="history"}', values: 1000+0x6}
      - {series: 'quintet_spare_history_bytes{instance="full"}', values: 0+0x6}
      - {series: 'quintet_spare_history_bytes{instance="burst"}', values: 0+0x6}
      - {series: 'quintet_spare_history_bytes{instance="roomy"}', values: 0+0x6}
      - {series: 'quintet_spare_history_bytes{instance="history"}', values: 900+0x6}
    alert_rule_test:
      - {alertname: QuintetDiskNearlyFull, eval_time: 4m}
      - alertname: QuintetDiskNearlyFull
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: full}
            exp_annotations:
              summary: The data directory is at 80% of its limit, near which sends are refused.

  - name: a backlog that will fill the disk and not the memory, and a large one that is steady
    interval: 1m
    input_series:
      - {series: 'quintet_capacity_used_ratio{instance="filling", limit="disk"}', values: 0.3+0.005x40}
      - {series: 'quintet_capacity_used_ratio{instance="filling", limit="memory"}', values: 0.3+0.001x40}
      - {series: 'quintet_capacity_used_ratio{instance="steady", limit="disk"}', values: 0.7+0x40}
    alert_rule_test:
      - {alertname: QuintetFillingUp, eval_time: 9m}
      - alertname: QuintetFillingUp
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: filling, limit: disk}
            exp_annotations:
              summary: At this rate the backlog meets the disk limit within four hours, and sends are refused.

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

  - name: a queue that moves to another replica, and misses a scrape on the way
    interval: 1m
    input_series:
      - {series: 'quintet_queue_depth{queue="jobs", instance="a", pod="a"}', values: 2000+100x12 stale}
      - {series: 'quintet_queue_depth{queue="jobs", instance="b", pod="b"}', values: _x14 3400+100x10}
      - {series: 'quintet_queue_depth{queue="steady", instance="a", pod="a"}', values: 5000+0x12 stale}
      - {series: 'quintet_queue_depth{queue="steady", instance="b", pod="b"}', values: _x12 5000+0x12}
      - {series: 'quintet_queue_oldest_age_seconds{queue="jobs", instance="a", pod="a"}', values: 0+60x12 stale}
      - {series: 'quintet_queue_oldest_age_seconds{queue="jobs", instance="b", pod="b"}', values: _x14 840+60x10}
    alert_rule_test:
      - alertname: QuintetBacklogGrowing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, queue: jobs}
            exp_annotations:
              summary: Queue jobs keeps growing, and holds 4k messages.
      - alertname: QuintetOldestMessageTooOld
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, queue: jobs}
            exp_annotations:
              summary: A message has waited in queue jobs for 17m 0s.

  - name: a replica that stays cut off, and one that reconnects
    interval: 1m
    input_series:
      - {series: 'quintet_cluster_connected{instance="cut"}', values: 1 0 0 0}
      - {series: 'quintet_cluster_connected{instance="back"}', values: 1 1 0 1}
    alert_rule_test:
      - {alertname: QuintetClusterUnreachable, eval_time: 1m}
      - alertname: QuintetClusterUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: cut}
            exp_annotations:
              summary: Replica cut cannot reach NATS, and refuses sends.

  - name: requests that keep failing, and one election
    interval: 1m
    input_series:
      - {series: 'quintet_cluster_errors_total{instance="failing"}', values: 0+2x15}
      - {series: 'quintet_cluster_errors_total{instance="election"}', values: 0 40+0x14}
    alert_rule_test:
      - {alertname: QuintetClusterErrors, eval_time: 5m}
      - alertname: QuintetClusterErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: failing}
            exp_annotations:
              summary: Requests from failing to NATS keep failing.

  - name: a takeover, then slots that nobody takes, beside a replica that is cut off
    interval: 1m
    input_series:
      - {series: 'quintet_cluster_unowned_slots{instance="a"}', values: 0 0 80 0 0 3+0x3}
      - {series: 'quintet_cluster_unowned_slots{instance="b"}', values: 0 0 80 0 0 3+0x3}
      - {series: 'quintet_cluster_unowned_slots{instance="cut"}', values: 200+0x8}
      - {series: 'quintet_cluster_connected{instance="a"}', values: 1+0x8}
      - {series: 'quintet_cluster_connected{instance="b"}', values: 1+0x8}
      - {series: 'quintet_cluster_connected{instance="cut"}', values: 0+0x8}
    alert_rule_test:
      - {alertname: QuintetClusterSlotsUnowned, eval_time: 2m}
      - alertname: QuintetClusterSlotsUnowned
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No replica serves the messages in 3 of the slots.

  - name: a slot that is damaged, and then salvaged
    interval: 1m
    input_series:
      - {series: 'quintet_cluster_damaged_slots{instance="a"}', values: 0 0 1 1 0 0}
      - {series: 'quintet_cluster_damaged_slots{instance="b"}', values: 0+0x5}
    alert_rule_test:
      - {alertname: QuintetClusterSlotsDamaged, eval_time: 1m}
      - alertname: QuintetClusterSlotsDamaged
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Records are missing in 1 of the slots, whose queues refuse service.
      - {alertname: QuintetClusterSlotsDamaged, eval_time: 5m}

  - name: slots that are lost once
    interval: 1m
    input_series:
      - {series: 'quintet_cluster_lost_slots_total{instance="paused"}', values: 0+0x4 12+0x10}
    alert_rule_test:
      - {alertname: QuintetClusterSlotsLost, eval_time: 4m}
      - alertname: QuintetClusterSlotsLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: paused}
            exp_annotations:
              summary: Replica paused lost slots without a handover in the last 5 minutes.
      - {alertname: QuintetClusterSlotsLost, eval_time: 15m}

  - name: replicas that do not see each other, and a cluster with one cut off
    interval: 1m
    input_series:
      - {series: 'quintet_cluster_replicas{namespace="split", instance="a"}', values: 1+0x6}
      - {series: 'quintet_cluster_replicas{namespace="split", instance="b"}', values: 1+0x6}
      - {series: 'quintet_cluster_connected{namespace="split", instance="a"}', values: 1+0x6}
      - {series: 'quintet_cluster_connected{namespace="split", instance="b"}', values: 1+0x6}
      - {series: 'quintet_cluster_replicas{namespace="whole", instance="c"}', values: 2+0x6}
      - {series: 'quintet_cluster_replicas{namespace="whole", instance="d"}', values: 2+0x6}
      - {series: 'quintet_cluster_replicas{namespace="whole", instance="cut"}', values: 1+0x6}
      - {series: 'quintet_cluster_connected{namespace="whole", instance="c"}', values: 1+0x6}
      - {series: 'quintet_cluster_connected{namespace="whole", instance="d"}', values: 1+0x6}
      - {series: 'quintet_cluster_connected{namespace="whole", instance="cut"}', values: 0+0x6}
    alert_rule_test:
      - {alertname: QuintetClusterSplit, eval_time: 4m}
      - alertname: QuintetClusterSplit
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: split}
            exp_annotations:
              summary: A connected replica sees only 1 of the replicas, so they do not act as one broker.

  - name: three replicas, then two, then one
    interval: 1m
    input_series:
      - {series: 'quintet_cluster_replicas{instance="a"}', values: 3 2+0x11 1+0x11}
      - {series: 'quintet_cluster_connected{instance="a"}', values: 1+0x24}
    alert_rule_test:
      - {alertname: QuintetClusterLastReplica, eval_time: 12m}
      - alertname: QuintetClusterLastReplica
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Only one replica is live, so none could take over its queues.

  - name: a journal that fills, reported once for all replicas
    interval: 1m
    input_series:
      - {series: 'quintet_cluster_stored_bytes{instance="a", pod="a"}', values: 800+0x6 900+0x6}
      - {series: 'quintet_cluster_stored_bytes{instance="b", pod="b"}', values: 800+0x6 900+0x6}
      - {series: 'quintet_spare_history_bytes{instance="a", pod="a"}', values: 100+0x13}
      - {series: 'quintet_spare_history_bytes{instance="b", pod="b"}', values: 100+0x13}
      - {series: 'quintet_cluster_limit_bytes{instance="a", pod="a"}', values: 1000+0x13}
      - {series: 'quintet_cluster_limit_bytes{instance="b", pod="b"}', values: 1000+0x13}
    alert_rule_test:
      - {alertname: QuintetClusterJournalNearlyFull, eval_time: 6m}
      - alertname: QuintetClusterJournalNearlyFull
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The journal is at 80% of its limit, near which sends are refused.

  - name: a reader that falls behind until it loses messages, and one that keeps up
    interval: 1m
    input_series:
      - {series: 'quintet_stream_limit_bytes{instance="a", stream="logs"}', values: 1000+0x12}
      - {series: 'quintet_reader_lag_bytes{instance="a", stream="logs", queue="slow"}', values: 0+100x10 1000 1000}
      - {series: 'quintet_reader_lag_bytes{instance="a", stream="logs", queue="fast"}', values: 10+0x12}
      - {series: 'quintet_reader_dropped_total{instance="a", queue="slow"}', values: 0+0x10 50 100}
      - {series: 'quintet_reader_dropped_total{instance="a", queue="fast"}', values: 0+0x12}
    alert_rule_test:
      - {alertname: QuintetReaderFallingBehind, eval_time: 5m}
      - alertname: QuintetReaderFallingBehind
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, stream: logs, queue: slow}
            exp_annotations:
              summary: Queue slow has yet to read 80% of what stream logs can hold.
      - {alertname: QuintetReaderLostMessages, eval_time: 10m}
      - alertname: QuintetReaderLostMessages
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, queue: slow}
            exp_annotations:
              summary: Messages left the stream before queue slow had read them.

  - name: a sink that fails on its queue's owner, and one that recovers
    interval: 1m
    input_series:
      - {series: 'quintet_sink_up{instance="a", sink="loki"}', values: 1 0+0x4}
      - {series: 'quintet_sink_up{instance="b", sink="loki"}', values: 1+0x5}
      - {series: 'quintet_sink_up{instance="a", sink="archive"}', values: 1 0 1+0x3}
    alert_rule_test:
      - {alertname: QuintetSinkDown, eval_time: 2m}
      - alertname: QuintetSinkDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, sink: loki}
            exp_annotations:
              summary: Sink loki cannot deliver. The console and the log name the cause.

  - name: a store that keeps only a part of a batch
    interval: 1m
    input_series:
      - {series: 'quintet_sink_partly_stored_total{sink="loki"}', values: 0 0 1000+0x8}
    alert_rule_test:
      - {alertname: QuintetSinkPartlyStored, eval_time: 1m}
      - alertname: QuintetSinkPartlyStored
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, sink: loki}
            exp_annotations:
              summary: The destination of sink loki kept only a part of some batches. The console shows its answer.
      - {alertname: QuintetSinkPartlyStored, eval_time: 9m}
