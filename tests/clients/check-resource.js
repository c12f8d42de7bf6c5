// Checks one custom resource, given as JSON on standard input, against its operator's schema.

import { json } from "node:stream/consumers";

const packages = {
  "monitoring.coreos.com/v1": "@kubernetes-models/prometheus-operator",
  "keda.sh/v1alpha1": "@kubernetes-models/keda",
};

const resource = await json(process.stdin);
const models = await import(`${packages[resource.apiVersion]}/${resource.apiVersion}/${resource.kind}`);
new models[resource.kind](resource).validate();
