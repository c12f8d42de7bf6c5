# A variable whose whole value is a Service's name follows an overlay's namePrefix or nameSuffix.
nameReference:
  - kind: Service
    version: v1
    fieldSpecs:
      - {kind: StatefulSet, path: spec/template/spec/containers/env/value}
      - {kind: Deployment, path: spec/template/spec/containers/env/value}
