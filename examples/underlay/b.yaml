rloc: 127.0.6.2
eids: [10.2.0.0/24]
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
decent:
  mode: push
  group: group.example
  dns-servers: ["127.0.6.53:5353"]
  key: example-group-secret
  interface: lo
