# Stands for any router that knows nothing of LISP-Decent.
rloc: 127.0.8.9
eids: [10.9.0.0/24]
map-servers: [127.0.8.1]
sites:
  - name: campus
    key: example-campus-secret
    prefixes: [10.0.0.0/8]
