# Workers for the queue "jobs", which KEDA scales from none to twenty. It needs the broker's monitoring.
# Change the image, the command, the namespace in the query and Prometheus's address.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than a job: on SIGTERM, a worker finishes the one that it has.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: quintet:0.1.0
          # The command gets each job on its standard input. If it fails, the job is tried again.
          args: [take, jobs, --follow, --exec, cat]
          env:
            - {name: QUINTET_URL, value: "http://quintet:7380"}
          resources:
            requests: {cpu: 50m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: worker
spec:
  scaleTargetRef: {name: worker}
  minReplicaCount: 0
  maxReplicaCount: 20
  pollingInterval: 15
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus-operated.monitoring.svc:9090
        # Leased jobs count too, or a worker would be removed in the middle of the last one.
        query: >-
          sum(quintet_queue_depth{namespace="default", queue="jobs"}
          + quintet_queue_leased{namespace="default", queue="jobs"}) or vector(0)
        # One worker for every ten jobs.
        threshold: "10"
