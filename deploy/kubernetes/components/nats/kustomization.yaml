# Three NATS nodes for the broker alone. List it after the cluster component.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - stateful-set.yaml
  - service.yaml
  - disruption-budget.yaml
  - network-policy.yaml

configurations:
  - names.yaml

patches:
  - path: address.yaml

configMapGenerator:
  # The generated name holds a hash, so a change of settings replaces the nodes, one at a time.
  - name: quintet-nats
    files:
      - nats.conf
  - name: quintet
    behavior: merge
    envs:
      - quintet.env
