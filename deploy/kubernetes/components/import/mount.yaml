apiVersion: apps/v1
kind: Deployment
metadata:
  name: quintet
spec:
  # Only one process can open the directory.
  replicas: 1
  strategy: {$patch: replace, type: Recreate}
  template:
    spec:
      containers:
        - name: quintet
          env:
            - {name: QUINTET_CLUSTER_IMPORT, value: /var/lib/quintet/data}
          volumeMounts:
            - {name: data, mountPath: /var/lib/quintet}
      volumes:
        - name: data
          # Under a namePrefix, the claim is data-PREFIXquintet-0.
          persistentVolumeClaim: {claimName: data-quintet-0}
