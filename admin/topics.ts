/** What `show` can show. */
export const TOPICS = {
  status: "a summary",
  mappings: "what is registered with this node",
  eids: "what this node registers",
  registrations: "the state of each EID at each Map-Server",
  peers: "the paths to other routers, with their state and traffic",
  hosts: "the hosts of the prefixes with discover, here and at other sites",
  cache: "the map-cache",
  members: "the push group",
  sets: "the pull system's Map-Server sets",
  sync: "the SCSP neighbours",
  agreement: "the DNCP members, and the settings in which they differ",
  nerd: "the NERD databases",
  subscribers: "who has subscribed at this Map-Server",
  subscriptions: "what this ITR has subscribed to",
  sites: "who may register what",
  counters: "messages received, and drops by reason",
} as const;

export type Topic = keyof typeof TOPICS;
