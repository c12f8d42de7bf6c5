# Generated from deploy/alerts/rules.yaml by scripts/wrap-alerts.sh. Do not edit.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: quintet
spec:
  groups:
    - name: quintet
      rules:
        - alert: QuintetDown
          # A pod that is gone leaves no target behind to be 0. So this also looks for a Service that had
          # targets within a day and has none now, and for a job that has had none at all.
          expr: |
            up{job="quintet"} == 0
            or (
              group by (job, namespace, service) (last_over_time(up{job="quintet"}[1d]))
              unless group by (job, namespace, service) (up{job="quintet"})
            )
            or absent_over_time(up{job="quintet"}[1d])
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: Prometheus cannot scrape {{ or $labels.instance "any Quintet broker" }}{{ with $labels.namespace }} in {{ . }}{{ end }}.

        - alert: QuintetRestarting
          # A container that restarts keeps its address. A StatefulSet's pod that is replaced keeps its name.
          expr: |
            max by (job, namespace, service, pod, instance) (changes(process_start_time_seconds{job="quintet"}[15m])) >= 3
            or on (job, namespace, service, pod)
            count by (job, namespace, service, pod) (last_over_time(process_start_time_seconds{job="quintet", pod!=""}[15m])) - 1 >= 3
          labels:
            severity: critical
          annotations:
            summary: Broker {{ or $labels.pod $labels.instance }} has restarted {{ $value }} times in 15 minutes.

        - alert: QuintetRequestsRefused
          # A script's refusal and a drain are what an operator asked for, and the rest are stray requests.
          # The wait is longer than the window, so that one burst does not count.
          expr: |
            sum without (instance, pod) (
              rate(quintet_refusals_total{reason!~"hook|draining|not_found|method_not_allowed|web_page"}[5m])
            ) > 0
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Requests have been refused as {{ $labels.reason }} for 15 minutes.

        - alert: QuintetReloadFailed
          # It goes on firing while the files are bad, because the next restart would fail on them.
          expr: quintet_last_reload_successful == 0 or increase(quintet_failed_reloads_total[15m]) > 0
          labels:
            severity: warning
          annotations:
            summary: A reload has failed on {{ $labels.instance }}. The log names the cause.

        - alert: QuintetCertificateExpiring
          expr: min without (instance, pod) (quintet_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
          labels:
            severity: warning
          annotations:
            summary: A certificate in {{ $labels.file }} has expired, or will within 14 days.

        - alert: QuintetBacklogGrowing
          # The wait is longer than the window, so that one large batch does not count as growth.
          # A queue that moves to another replica changes labels and may miss a scrape. Neither may
          # restart the wait.
          expr: |
            max without (instance, pod) (last_over_time(quintet_queue_depth[2m])) > 1000
            and deriv(max without (instance, pod) (quintet_queue_depth)[10m:1m]) > 0
            unless max without (instance, pod) (last_over_time(quintet_queue_paused{queue!="__other__"}[2m])) > 0
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Queue {{ $labels.queue }} keeps growing, and holds {{ $value | humanize }} messages.

        - alert: QuintetOldestMessageTooOld
          expr: |
            max without (instance, pod) (last_over_time(quintet_queue_oldest_age_seconds[2m])) > 600
            unless max without (instance, pod) (last_over_time(quintet_queue_paused{queue!="__other__"}[2m])) > 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: A message has waited in queue {{ $labels.queue }} for {{ $value | humanizeDuration }}.

        - alert: QuintetMessagesDropped
          # Dropping a duplicate, or a message to an empty room, is what the protocols ask for.
          # A purge, or a hook or a route that drops a message, is what an operator asked for.
          expr: increase(quintet_messages_dropped_total{reason!~"duplicate|no_subscriber|purged|hook|filtered"}[5m]) > 0
          labels:
            severity: warning
          annotations:
            summary: Messages were dropped as {{ $labels.reason }} in the last 5 minutes.

        - alert: QuintetMessagesDeadLettered
          expr: increase(quintet_messages_dead_lettered_total[5m]) > 0
          labels:
            severity: warning
          annotations:
            summary: Messages used up their attempts and were dead-lettered in the last 5 minutes.

        - alert: QuintetMemoryNearLimit
          expr: quintet_memory_used_bytes / quintet_memory_limit_bytes > 0.85
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: Memory is at {{ $value | humanizePercentage }} of the limit, past which sends are refused.

        - alert: QuintetDiskNearlyFull
          # Room is held back for the log, so a small directory refuses sends at about 80%.
          # Spare history may fill the rest, since it goes before any send is refused.
          expr: (quintet_disk_used_bytes - quintet_spare_history_bytes) / quintet_disk_limit_bytes > 0.75
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: The data directory is at {{ $value | humanizePercentage }} of its limit, near which sends are refused.

        - alert: QuintetFillingUp
          # The threshold keeps a burst into an empty broker from counting as a trend.
          expr: predict_linear(quintet_capacity_used_ratio[30m], 4 * 3600) > 1 and quintet_capacity_used_ratio > 0.25
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: At this rate the backlog meets the {{ $labels.limit }} limit within four hours, and sends are refused.

        - alert: QuintetDiskErrors
          expr: increase(quintet_disk_errors_total[5m]) > 0
          labels:
            severity: critical
          annotations:
            summary: The disk failed or held damaged data in the last 5 minutes. The log names the file.

        - alert: QuintetSinkDown
          # In a cluster, the sink moves with its queue.
          expr: min without (instance, pod) (quintet_sink_up) == 0
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: Sink {{ $labels.sink }} cannot deliver. The console and the log name the cause.

        - alert: QuintetSinkPartlyStored
          expr: increase(quintet_sink_partly_stored_total[5m]) > 0
          labels:
            severity: warning
          annotations:
            summary: The destination of sink {{ $labels.sink }} kept only a part of some batches. The console shows its answer.

        - alert: QuintetReaderFallingBehind
          # At the limit, the stream refuses sends or drops what the reader has not read.
          expr: |
            max without (instance, pod) (quintet_reader_lag_bytes / ignoring (queue) group_left quintet_stream_limit_bytes) > 0.5
          for: 2m
          labels:
            severity: warning
          annotations:
            summary: Queue {{ $labels.queue }} has yet to read {{ $value | humanizePercentage }} of what stream {{ $labels.stream }} can hold.

        - alert: QuintetReaderLostMessages
          expr: increase(quintet_reader_dropped_total[5m]) > 0
          labels:
            severity: critical
          annotations:
            summary: Messages left the stream before queue {{ $labels.queue }} had read them.

        - alert: QuintetSlowSubscribersCutOff
          expr: increase(quintet_disconnects_total{reason="slow_subscriber"}[5m]) > 0
          labels:
            severity: warning
          annotations:
            summary: Subscribers that fell behind were disconnected in the last 5 minutes.

    - name: quintet-cluster
      rules:
        - alert: QuintetClusterUnreachable
          expr: quintet_cluster_connected == 0
          for: 1m
          labels:
            severity: critical
          annotations:
            summary: Replica {{ $labels.instance }} cannot reach NATS, and refuses sends.

        - alert: QuintetClusterErrors
          # The wait is longer than the window, so that one election in NATS does not count.
          expr: increase(quintet_cluster_errors_total[5m]) > 0
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: Requests from {{ $labels.instance }} to NATS keep failing.

        - alert: QuintetClusterSlotsUnowned
          # A replica that is cut off cannot tell who is alive.
          expr: max without (instance, pod) (quintet_cluster_unowned_slots and quintet_cluster_connected == 1) > 0
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: No replica serves the messages in {{ $value }} of the slots.

        - alert: QuintetClusterSlotsDamaged
          expr: sum without (instance, pod) (quintet_cluster_damaged_slots) > 0
          labels:
            severity: critical
          annotations:
            summary: Records are missing in {{ $value }} of the slots, whose queues refuse service.

        - alert: QuintetClusterSlotsLost
          expr: increase(quintet_cluster_lost_slots_total[5m]) > 0
          labels:
            severity: warning
          annotations:
            summary: Replica {{ $labels.instance }} lost slots without a handover in the last 5 minutes.

        - alert: QuintetClusterSplit
          # Replicas with different prefixes or servers are each healthy, and share no queue.
          expr: |
            min without (instance, pod) (quintet_cluster_replicas and quintet_cluster_connected == 1)
            < sum without (instance, pod) (quintet_cluster_connected)
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: A connected replica sees only {{ $value }} of the replicas, so they do not act as one broker.

        - alert: QuintetClusterLastReplica
          expr: max without (instance, pod) (quintet_cluster_replicas and quintet_cluster_connected == 1) == 1
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: Only one replica is live, so none could take over its queues.

        - alert: QuintetClusterJournalNearlyFull
          # Every replica reports the same journal.
          expr: |
            max without (instance, pod) (
              (quintet_cluster_stored_bytes - quintet_spare_history_bytes) / quintet_cluster_limit_bytes
            ) > 0.75
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: The journal is at {{ $value | humanizePercentage }} of its limit, near which sends are refused.
