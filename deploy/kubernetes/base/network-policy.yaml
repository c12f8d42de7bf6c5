apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: quintet
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: quintet
  policyTypes: [Ingress]
  ingress:
    # Most of the protocols have no login, so only the broker's own namespace may reach them.
    - from:
        - podSelector: {}
      ports:
        - port: tinymq
        - port: queued
        - port: lineup
        - port: msglite
        - port: minimonkey
        - port: http
        - port: otlp
        - port: forward
        - port: redis
        - port: syslog
        - port: ops
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: ops
