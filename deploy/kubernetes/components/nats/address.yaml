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
            # The name of the nodes' StatefulSet and of their Service; see names.yaml.
            - {name: NATS, value: quintet-nats}
            - name: QUINTET_CLUSTER
              value: nats://$(NATS)-0.$(NATS):4222,nats://$(NATS)-1.$(NATS):4222,nats://$(NATS)-2.$(NATS):4222
