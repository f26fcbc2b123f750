rloc: 127.0.12.3
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
eids: [10.3.0.0/24]
decent:
  mode: pull
  domain: map-server.example
  lookup-lengths: { 10.0.0.0/8: 24 }
  dns-servers: ["127.0.12.53:5353"]
dncp:
  key: example-agree-secret
