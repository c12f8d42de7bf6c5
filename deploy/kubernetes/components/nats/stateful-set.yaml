apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quintet-nats
  labels:
    app.kubernetes.io/name: quintet-nats
spec:
  # The routes below and address.yaml name each node.
  replicas: 3
  serviceName: quintet-nats
  # The first node cannot become ready alone. Updates still go one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: quintet-nats
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # max_file_store goes with this.
          requests: {storage: 10Gi}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: quintet-nats
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      # Required, because a machine that held two nodes would take the majority with it.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: quintet-nats
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: quintet-nats
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: nats
          image: nats:2.15.1-alpine
          command:
            - nats-server
            - --config
            - /etc/nats/nats.conf
            - --routes
            - nats://$(NATS)-0.$(NATS):6222,nats://$(NATS)-1.$(NATS):6222,nats://$(NATS)-2.$(NATS):6222
          env:
            # The name of this StatefulSet and of its Service; see names.yaml.
            - {name: NATS, value: quintet-nats}
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            # Go's collector does not know the container's limit.
            - {name: GOMEMLIMIT, value: 800MiB}
          ports:
            - {name: client, containerPort: 4222}
            - {name: route, containerPort: 6222}
            - {name: monitor, containerPort: 8222}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: data, mountPath: /var/lib/nats}
            - {name: run, mountPath: /var/run/nats}
          # Passes once the node's streams have caught up, so that an update waits for that.
          startupProbe:
            httpGet: {path: /healthz, port: monitor}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: "/healthz?js-server-only=true", port: monitor}
            periodSeconds: 5
            timeoutSeconds: 5
          # Ignores the other nodes, since a restart would not bring them back.
          livenessProbe:
            httpGet: {path: "/healthz?js-enabled-only=true", port: monitor}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # As a lame duck, the node hands over the streams that it leads before it exits.
          lifecycle:
            preStop:
              exec:
                command: [nats-server, --signal, ldm=/var/run/nats/nats.pid]
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      volumes:
        - name: config
          configMap: {name: quintet-nats}
        - name: run
          emptyDir: {}
