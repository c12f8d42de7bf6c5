apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: quintet-nats
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: quintet-nats
  policyTypes: [Ingress]
  # Whoever reaches either port can read and change every message and login.
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: quintet
      ports:
        - port: client
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: quintet-nats
      ports:
        - port: route
