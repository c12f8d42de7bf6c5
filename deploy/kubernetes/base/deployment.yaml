apiVersion: apps/v1
kind: Deployment
metadata:
  name: quintet
spec:
  # Replicas do not share queues, so two must never run at once, even during an update.
  replicas: 1
  strategy:
    type: Recreate
  template:
    spec:
      automountServiceAccountToken: false
      # Service links, such as QUINTET_PORT, share the prefix of the broker's own variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: quintet
          image: quintet:0.1.0
          args: [serve]
          envFrom:
            - configMapRef:
                name: quintet
          env:
            - name: god_token
              valueFrom:
                secretKeyRef:
                  name: quintet
                  key: god-token
                  # Only MiniMonkey needs it.
                  optional: true
          ports:
            - {name: tinymq, containerPort: 12345}
            - {name: queued, containerPort: 9001}
            - {name: lineup, containerPort: 9876}
            - {name: msglite, containerPort: 9813}
            - {name: minimonkey, containerPort: 1773}
            - {name: http, containerPort: 7380}
            - {name: syslog, containerPort: 5514}
            - {name: ops, containerPort: 9464}
          startupProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 1
            timeoutSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 5
            timeoutSeconds: 2
          # Patient, because a restart loses every queued message.
          livenessProbe:
            httpGet: {path: /healthz, port: ops}
            periodSeconds: 10
            timeoutSeconds: 2
            failureThreshold: 6
          resources:
            # All of the memory is requested, so that a full broker is not the first to be evicted.
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
