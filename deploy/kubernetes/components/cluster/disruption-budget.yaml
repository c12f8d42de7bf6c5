apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quintet
spec:
  maxUnavailable: 1
  # Every replica is unready while NATS is out of reach, which must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: quintet
