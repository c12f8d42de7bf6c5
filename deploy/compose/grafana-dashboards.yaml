apiVersion: 1

providers:
  - name: quintet
    type: file
    options:
      path: /etc/grafana/dashboards
