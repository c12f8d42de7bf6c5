apiVersion: v1
kind: Service
metadata:
  name: quintet
spec:
  ports:
    - {name: tinymq, port: 12345, targetPort: tinymq}
    - {name: queued, port: 9001, targetPort: queued}
    - {name: lineup, port: 9876, targetPort: lineup}
    - {name: msglite, port: 9813, targetPort: msglite}
    - {name: minimonkey, port: 1773, targetPort: minimonkey}
    - {name: http, port: 7380, targetPort: http}
    - {name: otlp, port: 4317, targetPort: otlp}
    - {name: forward, port: 24224, targetPort: forward}
    - {name: redis, port: 6379, targetPort: redis}
    - {name: syslog, port: 5514, targetPort: syslog}
    - {name: ops, port: 9464, targetPort: ops}
