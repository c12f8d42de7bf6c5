apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: quintet
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: quintet
  # QuintetDown looks for job="quintet", whatever an overlay calls the Service.
  jobLabel: app.kubernetes.io/name
  endpoints:
    - port: ops
      path: /metrics
      interval: 15s
