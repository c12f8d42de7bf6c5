# Needs the Prometheus Operator's resource definitions in the cluster.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - service-monitor.yaml
  - prometheus-rule.yaml
  - ../../../../grafana
