apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quintet
spec:
  # Replicas share queues only with the cluster component.
  replicas: 1
  serviceName: quintet
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # QUINTET_MAX_DISK goes with this.
          requests: {storage: 10Gi}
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
        fsGroup: 65532
        # Otherwise each mount would open the broker's private files to the group.
        fsGroupChangePolicy: OnRootMismatch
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
            - {name: otlp, containerPort: 4317}
            - {name: forward, containerPort: 24224}
            - {name: redis, containerPort: 6379}
            - {name: syslog, containerPort: 5514}
            - {name: ops, containerPort: 9464}
          volumeMounts:
            - {name: data, mountPath: /var/lib/quintet}
          # Ten minutes, because a recovery that is cut short starts again from the beginning.
          startupProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 1
            timeoutSeconds: 2
            failureThreshold: 600
          readinessProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 5
            timeoutSeconds: 2
          # Patient, because a restart cuts off every client.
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
