rloc: 127.0.11.2
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
scsp:
  key: example-sync-secret
  peers: [127.0.11.1, 127.0.11.3]
