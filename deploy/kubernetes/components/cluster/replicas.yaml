apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quintet
spec:
  replicas: 3
  template:
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          # Otherwise a dead or reserved node would count as an empty one, and block scheduling.
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: quintet
          # A rollout spreads its own pods, wherever the old ones are.
          matchLabelKeys: [pod-template-hash]
      containers:
        - name: quintet
          env:
            # The image names a data directory, which a replica refuses.
            - {name: QUINTET_DATA_DIR, value: ""}
          volumeMounts:
            - {mountPath: /var/lib/quintet, $patch: delete}
          # SIGTERM closes the clients, so the Service has to drop this pod before they reconnect.
          lifecycle:
            preStop:
              exec:
                command: [sleep, "5"]
