# A member of the core seed-group.
rloc: 127.0.5.3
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
