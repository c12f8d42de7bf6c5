# Logs pass a script, and go both to a file and to an OTLP endpoint.
resources:
  requests: {memory: 1Gi}
  limits: {memory: 1Gi}
persistence: {size: 50Gi}
hooks:
  script: |
    function on_send(msg)
      msg.body = msg.body:gsub("password=%S+", "password=***")
    end
config:
  route:
    - {from: "queue:logs", to: ["queue:logs/archive", "queue:logs/store"], keep: false}
sinks:
  - {name: archive, from: "queue:logs/archive", type: file, path: logs.jsonl, rotate_size: 256MiB, keep_files: 10}
  - name: store
    from: queue:logs/store
    type: otlp
    url: http://loki.monitoring.svc:3100/otlp/v1/logs
    headers: {X-Scope-OrgID: main}
    token: {name: quintet-sinks, key: store}
