# A small broker that keeps nothing across restarts, and speaks only HTTP and Redis.
persistence: {enabled: false}
resources:
  requests: {cpu: 50m, memory: 96Mi}
  limits: {memory: 96Mi}
listeners:
  otlp: {enabled: false}
  syslog: {enabled: false}
  tinymq: {enabled: false}
  queued: {enabled: false}
  lineup: {enabled: false}
  msglite: {enabled: false}
  minimonkey: {enabled: false}
