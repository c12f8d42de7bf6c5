# Every container's logs go to a stream, and from there to a bucket and to Loki.
logs:
  enabled: true
  fluentBit: {enabled: true}
serviceAccount:
  create: true
  annotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/quintet"}
sinks:
  - {name: archive, from: "room:logs", type: s3, url: "s3://logs/%Y/%m/%d/", endpoint: "http://s3.storage.svc:8333"}
  - name: loki
    from: room:logs
    type: otlp
    url: http://loki.monitoring.svc:3100/otlp/v1/logs
    headers: {Authorization: "Basic ${LOKI_LOGIN}"}
    secrets: {LOKI_LOGIN: {name: quintet-sinks, key: store}}
