# This lives here because Kustomize reads no file from outside a kustomization's own directory.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

configMapGenerator:
  - name: quintet-dashboards
    files:
      - quintet-overview.json=overview.json
    options:
      # Grafana's sidecar finds dashboards by this label, and would load each hashed copy.
      labels:
        grafana_dashboard: "1"
      disableNameSuffixHash: true
