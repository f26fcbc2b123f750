rloc: 127.0.12.2
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
eids: [10.2.0.0/24]
decent:
  mode: pull
  domain: map-server.example
  modulus: 2
  lookup-lengths: { 10.0.0.0/8: 24 }
  dns-servers: ["127.0.12.53:5353"]
dncp:
  key: example-agree-secret
