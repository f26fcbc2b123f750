rloc: 127.0.3.1
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
