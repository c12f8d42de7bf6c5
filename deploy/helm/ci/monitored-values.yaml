# A single node, with its alerts and its dashboard.
monitoring:
  enabled: true
  labels: {release: kube-prometheus-stack}
