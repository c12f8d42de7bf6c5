# values.schema.json refuses any key that is not here. ci/ has a sample for each kind of installation.
# Wherever a value says "a Secret's key", write {name: SECRET, key: KEY}.

# More than one needs cluster.enabled.
replicaCount: 1

image:
  repository: quintet
  # The chart's appVersion by default.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The name of the Service and of the pods. By default it is the release's name, with "-quintet" added
# unless it is there already.
fullnameOverride: ""

# --max-memory is half of the memory limit, or less if the broker's own needs would not fit beside that.
resources:
  # All of the memory is requested, so that a full broker is not the first to be evicted.
  requests: {cpu: 250m, memory: 512Mi}
  limits: {memory: 512Mi}

# These replace what the chart derives. Write them as the flags are written, such as 256MiB.
maxMemory: ""
maxDisk: ""

# A single node's data directory. --max-disk is nine tenths of the size, or half if a file sink shares
# the volume. A cluster keeps its messages in NATS, and has no volume.
persistence:
  enabled: true
  size: 10Gi
  storageClass: ""

# Replicas that act as one broker, on a NATS with JetStream that you already run. Set maxDisk to what
# it may store for them; the default is 1GiB.
cluster:
  enabled: false
  # Every node, with commas between them: nats://nats-0.nats:4222,nats://nats-1.nats:4222
  url: ""
  # A Secret's key, in place of url, for addresses that hold a password or a token. A change to it
  # needs a restart.
  urlSecret: null
  # How many copies JetStream keeps.
  streamReplicas: 3
  # NAMESPACE-RELEASE by default, so that releases can share a NATS.
  prefix: ""
  # Each is a Secret's key: a .creds file, the authority to trust, and a client certificate with its key.
  credentials: null
  ca: null
  cert: null
  key: null

# The key names the port, and is also the protocol unless `protocol` is given. A listener may also have
# `enabled: false`, `tls: false`, and user, to, framing, proxy_protocol, record_source and drop_oversized
# as in the configuration file. The ops listener is always on 9464, in plain text.
listeners:
  http: {port: 7380}
  otlp: {port: 4317}
  forward: {port: 24224}
  redis: {port: 6379}
  syslog: {port: 5514}
  tinymq: {port: 12345}
  queued: {port: 9001}
  lineup: {port: 9876}
  msglite: {port: 9813}
  minimonkey: {port: 1773}

tls:
  # A Secret with tls.crt and tls.key, such as cert-manager makes. Every TCP listener then uses TLS.
  secretName: ""
  # A Secret's key that holds an authority. Clients then have to show a certificate from it.
  clientCa: null

# With any user here, clients without a token have no rights, unless you list `anonymous` too.
#   - name: shipper
#     token: {name: quintet-users, key: shipper}
#     send: ["queue:logs/*"]
users: []

# A Secret's key that holds the token with every right. A change to it needs a restart.
godToken: null

# A stream for logs. The otlp, forward and syslog listeners and Loki's API send to it, and the console searches it.
logs:
  enabled: false
  stream: logs
  maxAge: 7d
  # Four fifths of --max-disk by default.
  maxDisk: ""
  # What happens once a sink's backlog fills the stream: refuse, or drop-oldest.
  whenFull: refuse
  # A DaemonSet that sends every container's logs, with the token of the first user that may. It reads the
  # node's files, so the namespace needs the privileged profile.
  fluentBit:
    enabled: false
    image: fluent/fluent-bit:5.1.1
    resources:
      requests: {cpu: 50m, memory: 64Mi}
      limits: {memory: 512Mi}
    tolerations:
      - operator: Exists
    # The key of tls.secretName that has the authority.
    caKey: ca.crt

# As in the configuration file, except that token and ca are a Secret's key. A relative path of a file
# sink starts on sinkVolume, or else on the data volume. `secrets` gives each ${NAME} a Secret's key, and
# also AWS's variables; a change to one of those needs a restart.
#   - name: loki
#     from: room:logs
#     type: otlp
#     url: http://loki:3100/otlp/v1/logs
#     headers: {Authorization: "Basic ${LOKI_LOGIN}"}
#     secrets: {LOKI_LOGIN: {name: loki, key: login}}
#   - {name: archive, from: "queue:logs", type: file, path: logs.jsonl, rotate_size: 256MiB, keep_files: 10}
sinks: []

sinkVolume:
  # A claim for file sinks. In a cluster, every replica has to be able to mount it.
  existingClaim: ""

# The broker's identity, by which an S3 sink can reach its bucket without keys. On EKS, create one with the
# annotation eks.amazonaws.com/role-arn. Or name one that exists.
serviceAccount:
  create: false
  name: ""
  annotations: {}

# Before an upgrade, a pod checks the new configuration and script. Turn this off if a Secret comes only with
# the upgrade itself, or if a sidecar keeps pods from ending.
checkUpgrades: true

# `helm test` passes a message through this queue, with the first tokens in `users` that have the rights, or
# else with godToken. networkPolicy.from has to admit its pod, whose name label is quintet-test.
test:
  queue: helm-test
  # A name in the certificate. By default it is the Service's, NAME.NAMESPACE.svc.
  host: ""
  # For tls.clientCa: a Secret's key with a certificate and its key.
  clientCert: null

hooks:
  # The script's text: --set-file hooks.script=hooks.luau
  script: ""

# Any other keys of the configuration file, such as threads, max_message, stream, queue, route and fields.
#   queue:
#     - {match: "jobs/*", max_attempts: 5, retry_delay: 1s, dead_letter: dead}
config:
  log_format: json

service:
  # The ops listener has a Service of its own, which stays inside the cluster.
  type: ClusterIP
  annotations: {}

networkPolicy:
  enabled: true
  # Who may connect, as a NetworkPolicy names its peers. By default, every pod of the namespace.
  from:
    - podSelector: {}
  # These may reach the ops listener too.
  monitoringFrom:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: monitoring

# Needs the Prometheus Operator's resource definitions.
monitoring:
  enabled: false
  interval: 15s
  # The alerts and the dashboard cover every release, so one release's are enough.
  alerts: true
  dashboard: true
  # Many Prometheus installations select by a label, such as release: kube-prometheus-stack.
  labels: {}

# It has to be longer than config.drain plus 17 s. A single node drains for 5 s by default.
terminationGracePeriodSeconds: 30

# More variables, such as those for tracing.
extraEnv: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

# These meet the restricted profile.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Otherwise each mount would open the broker's private files to the group.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
