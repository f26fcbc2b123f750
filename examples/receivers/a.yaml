rloc: 127.0.9.1
eids: ["(*, 232.1.1.1)"]
sites:
  - name: video
    key: example-video-secret
    prefixes: ["(*, 232.0.0.0/8)"]
decent:
  mode: push
  group: 233.252.1.1
  key: example-group-secret
  seeds: [127.0.9.1]
