apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quintet-nats
spec:
  # JetStream needs two of the three.
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: quintet-nats
