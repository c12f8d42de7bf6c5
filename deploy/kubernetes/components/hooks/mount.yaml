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
            - {name: QUINTET_HOOKS, value: /etc/quintet/hooks/hooks.luau}
          volumeMounts:
            - {name: hooks, mountPath: /etc/quintet/hooks, readOnly: true}
          # The base's 512 MiB, plus 64 MiB each for the script and its successor during a reload.
          resources:
            requests: {memory: 640Mi}
            limits: {memory: 640Mi}
      volumes:
        - name: hooks
          configMap: {name: quintet-hooks}
