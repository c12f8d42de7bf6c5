{{- define "quintet.fluentBitConfig" -}}
service:
  flush: 1
  # While the broker is away, records wait on the node's disk.
  storage.path: /var/lib/fluent-bit/buffer
pipeline:
  inputs:
    - name: tail
      tag: kube.*
      path: /var/log/containers/*.log
      # Its own errors would otherwise feed themselves.
      exclude_path: /var/log/containers/*_fluent-bit-*.log
      multiline.parser: cri, docker
      db: /var/lib/fluent-bit/positions.db
      storage.type: filesystem
      buffer_max_size: 512k
      skip_long_lines: on
  filters:
    # The file's name has the pod, the namespace and the container, so this needs no access to the API.
    - name: kubernetes
      match: kube.*
      use_tag_for_meta: on
  outputs:
    - name: http
      match: "*"
      host: {{ include "quintet.name" .root }}.{{ .root.Release.Namespace }}.svc
      port: {{ .listener.port }}
      uri: /v1/rooms/{{ urlquery .root.Values.logs.stream }}/batch
      format: json
      json_date_key: time
      json_date_format: iso8601
      compress: gzip
      # The default gives up after one retry.
      retry_limit: no_limits
      storage.total_limit_size: 1G
      {{- if .token }}
      header: Authorization Bearer ${QUINTET_TOKEN}
      {{- end }}
      {{- if .listener.hasTls }}
      tls: on
      tls.ca_file: /etc/fluent-bit/ca.crt
      {{- end }}
{{- end -}}
