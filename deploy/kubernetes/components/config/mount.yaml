apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quintet
spec:
  template:
    spec:
      containers:
        - name: quintet
          env:
            - {name: QUINTET_CONFIG, value: /etc/quintet/config/quintet.toml}
          # Whole directories, because the kubelet never updates a subPath.
          volumeMounts:
            - {name: config, mountPath: /etc/quintet/config, readOnly: true}
            - {name: users, mountPath: /etc/quintet/users, readOnly: true}
            - {name: tls, mountPath: /etc/quintet/tls, readOnly: true}
      volumes:
        - name: config
          configMap: {name: quintet-config}
        - name: users
          secret: {secretName: quintet-users, defaultMode: 0440}
        - name: tls
          secret: {secretName: quintet-tls, defaultMode: 0440}
