# For one machine. Ports are published on loopback, since almost nothing here asks for a login.
name: quintet

services:
  quintet:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    environment:
      QUINTET_DRAIN: 5s
      # Passed on from the shell, if it is set there.
      god_token:
    healthcheck:
      test: [CMD, quintet, health]
      interval: 5s
      timeout: 5s
      start_period: 10m
    stop_grace_period: 30s
    # The broker takes half of this as its --max-memory.
    mem_limit: 512m
    read_only: true
    cap_drop: [ALL]
    volumes:
      - data:/var/lib/quintet
    ports:
      - 127.0.0.1:12345:12345
      - 127.0.0.1:9001:9001
      - 127.0.0.1:9876:9876
      - 127.0.0.1:9813:9813
      - 127.0.0.1:1773:1773
      - 127.0.0.1:7380:7380
      - 127.0.0.1:4317:4317
      - 127.0.0.1:24224:24224
      - 127.0.0.1:6379:6379
      - 127.0.0.1:5514:5514
      - 127.0.0.1:9464:9464

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../alerts/rules.yaml:/etc/prometheus/rules.yaml:ro
    ports:
      - 127.0.0.1:9090:9090

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
    volumes:
      - ./grafana-datasources.yaml:/etc/grafana/provisioning/datasources/quintet.yaml:ro
      - ./grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/quintet.yaml:ro
      - ../../grafana:/etc/grafana/dashboards:ro
    ports:
      - 127.0.0.1:3000:3000

volumes:
  data:
