# Three replicas on an existing NATS.
replicaCount: 3
maxDisk: 2GiB
cluster:
  enabled: true
  url: nats://nats.nats.svc:4222
