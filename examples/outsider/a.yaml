rloc: 127.0.8.1
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
decent:
  mode: push
  group: 233.252.1.1
  key: example-group-secret
  seeds: [127.0.8.1]
