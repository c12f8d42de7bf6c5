# Hands the Secret quintet-nats to the broker. A NATS without a login needs none.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: quintet
spec:
  template:
    spec:
      containers:
        - name: quintet
          env:
            # Where the key exists, it overrides the ConfigMap.
            - name: QUINTET_CLUSTER
              valueFrom:
                secretKeyRef: {name: quintet-nats, key: url, optional: true}
          volumeMounts:
            - {name: nats, mountPath: /etc/quintet/nats, readOnly: true}
      volumes:
        - name: nats
          secret: {secretName: quintet-nats, optional: true}
