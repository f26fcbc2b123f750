# A member of the core seed-group.
rloc: 127.0.4.1
decent:
  mode: push
  group: 233.252.1.1
  key: example-core-secret
  seeds: [127.0.4.1]
sites:
  - name: layers
    key: example-layers-secret
    prefixes: ["(*, 233.252.2.2)", "(*, 233.252.3.3)"]
pubsub: { key: example-pubsub-secret }
