apiVersion: v1
kind: Service
metadata:
  name: quintet-nats
  labels:
    app.kubernetes.io/name: quintet-nats
spec:
  clusterIP: None
  # A node becomes ready only after it has found the others.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: quintet-nats
  ports:
    - {name: client, port: 4222, targetPort: client}
    - {name: route, port: 6222, targetPort: route}
