# Mounts the broker's volume for a backup, a restore or a salvage. Scale the broker to 0 first.
apiVersion: v1
kind: Pod
metadata:
  name: quintet-maintenance
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  # sleep ignores SIGTERM as process 1.
  terminationGracePeriodSeconds: 1
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile:
      type: RuntimeDefault
  containers:
    - name: quintet
      image: quintet:0.1.0
      command: [sleep, infinity]
      volumeMounts:
        - {name: data, mountPath: /var/lib/quintet}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities:
          drop: [ALL]
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: data-quintet-0}
