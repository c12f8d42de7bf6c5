# Fluent Bit on every node, sending the containers' logs to the queue "logs". It reads the node's files,
# so its namespace cannot have the restricted profile. Change the host, and admit these pods in the
# broker's NetworkPolicy if they are in another namespace.
apiVersion: v1
kind: ConfigMap
metadata:
  name: fluent-bit
data:
  fluent-bit.yaml: |
    service:
      flush: 1
      # While the broker is away, records wait on the node's disk.
      storage.path: /var/lib/fluent-bit/buffer
    pipeline:
      inputs:
        - name: tail
          path: /var/log/containers/*.log
          # Its own errors would otherwise feed themselves.
          exclude_path: /var/log/containers/fluent-bit-*.log
          multiline.parser: cri, docker
          # The file's name holds the pod, the namespace and the container.
          path_key: file
          db: /var/lib/fluent-bit/positions.db
          storage.type: filesystem
          buffer_max_size: 512k
          skip_long_lines: on
      outputs:
        - name: http
          match: "*"
          host: quintet.default.svc
          port: 7380
          uri: /v1/queues/logs/batch
          format: json
          json_date_key: time
          json_date_format: iso8601
          compress: gzip
          # The default gives up after one retry.
          retry_limit: no_limits
          storage.total_limit_size: 1G
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: fluent-bit
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fluent-bit}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fluent-bit}
    spec:
      automountServiceAccountToken: false
      tolerations:
        - operator: Exists
      containers:
        - name: fluent-bit
          image: fluent/fluent-bit:5.1.1
          args: [--config, /etc/fluent-bit/fluent-bit.yaml]
          command: [/fluent-bit/bin/fluent-bit]
          volumeMounts:
            - {name: config, mountPath: /etc/fluent-bit, readOnly: true}
            - {name: logs, mountPath: /var/log, readOnly: true}
            - {name: state, mountPath: /var/lib/fluent-bit}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: fluent-bit}
        - name: logs
          hostPath: {path: /var/log}
        - name: state
          hostPath: {path: /var/lib/fluent-bit, type: DirectoryOrCreate}
