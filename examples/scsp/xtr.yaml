rloc: 127.0.11.9
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
eids: [10.9.0.0/24]
map-servers: [127.0.11.1]
