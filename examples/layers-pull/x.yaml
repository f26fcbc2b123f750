# A member of layer 2, which it finds through the core.
rloc: 127.0.5.21
decent:
  mode: pull
  domain: map-server.example
  modulus: 2
  dns-servers: ["127.0.5.53:5353"]
sites:
  - name: layers
    key: example-layers-secret
    prefixes: ["(*, 233.252.2.2)", "(*, 233.252.3.3)"]
pubsub: { key: example-pubsub-secret }
layers:
  - name: layer-2
    group: 233.252.3.3
    key: example-layer-2-secret
    eids: [10.21.0.0/24]
    sites:
      - name: hosts
        key: example-hosts-2-secret
        prefixes: [10.0.0.0/8]
