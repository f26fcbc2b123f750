rloc: 127.0.2.2
eids: [10.2.0.0/24]
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
decent:
  mode: pull
  domain: map-server.example
  modulus: 2
  lookup-lengths: { 10.0.0.0/8: 24 }
  dns-servers: ["127.0.2.53:5353"]
