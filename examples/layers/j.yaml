# A member of layer 1, which it finds through the core.
rloc: 127.0.4.12
decent:
  mode: push
  group: 233.252.1.1
  member: false
  seeds: [127.0.4.1]
sites:
  - name: layers
    key: example-layers-secret
    prefixes: ["(*, 233.252.2.2)", "(*, 233.252.3.3)"]
pubsub: { key: example-pubsub-secret }
layers:
  - name: layer-1
    group: 233.252.2.2
    key: example-layer-1-secret
    eids: [10.12.0.0/24]
    sites:
      - name: hosts
        key: example-hosts-1-secret
        prefixes: [10.0.0.0/8]
