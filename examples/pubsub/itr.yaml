rloc: 127.0.7.9
map-resolvers: [127.0.7.1]
pubsub:
  key: example-pubsub-secret
  subscribe: [10.0.0.0/8]
