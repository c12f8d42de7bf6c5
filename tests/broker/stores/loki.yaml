# One process on loopback, with Loki's own limits on what it takes in. The test fills in the ports.
auth_enabled: false
analytics: {reporting_enabled: false}
server:
  {http_listen_address: 127.0.0.1, http_listen_port: HTTP, grpc_listen_address: 127.0.0.1, grpc_listen_port: GRPC, log_level: error}
memberlist: {bind_addr: [127.0.0.1], bind_port: 0}
common:
  instance_addr: 127.0.0.1
  path_prefix: data
  replication_factor: 1
  ring: {kvstore: {store: inmemory}}
ingester: {lifecycler: {min_ready_duration: 0s}}
limits_config: {max_entries_limit_per_query: 10000}
schema_config:
  configs:
    - {from: 2024-01-01, store: tsdb, object_store: filesystem, schema: v13, index: {prefix: index_, period: 24h}}
storage_config: {filesystem: {directory: data/chunks}}
