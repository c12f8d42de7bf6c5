# Logs pass a script into a stream, and go from there to a file and to an OTLP endpoint.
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
  stream:
    - {match: logs, max_age: 7d}
  route:
    - {from: "queue:logs", to: ["room:logs"], keep: false}
sinks:
  - {name: archive, from: "room:logs", type: file, path: logs.jsonl, rotate_size: 256MiB, keep_files: 10}
  - name: store
    from: room:logs
    where: password
    type: otlp
    url: http://loki.monitoring.svc:3100/otlp/v1/logs
    headers: {X-Scope-OrgID: main}
    token: {name: quintet-sinks, key: store}
