# Three nodes on one machine, for development. They have neither tokens nor TLS, so their ports are
# published on loopback only. See docs/containers.md.
name: kvstore

x-container: &container
  build:
    context: ..
    dockerfile: config/Containerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *container
  command: [serve, --join, "kvstore-peers:7400", --insecure]
  networks:
    default:
      aliases: [kvstore-peers]
  healthcheck:
    # Not /readyz, which waits for `init`. No proxy, since Docker may hand the host's to a container.
    test:
      - CMD
      - python
      - -c
      - >-
        import http.client; node = http.client.HTTPConnection("127.0.0.1:7400");
        node.request("GET", "/healthz"); raise SystemExit(node.getresponse().status != 200)
    interval: 5s
    start_period: 1m
  mem_limit: 1g
  restart: unless-stopped
  stop_grace_period: 20s

services:
  node1:
    <<: *node
    ports: ["127.0.0.1:7400:7400"]
    volumes: ["node1:/var/lib/kvstore"]
  node2:
    <<: *node
    ports: ["127.0.0.1:7401:7400"]
    volumes: ["node2:/var/lib/kvstore"]
  node3:
    <<: *node
    ports: ["127.0.0.1:7402:7400"]
    volumes: ["node3:/var/lib/kvstore"]
  init:
    <<: *container
    command: [init, --if-needed, --endpoint, "http://kvstore-peers:7400"]
    # It runs at every `up`. An empty node that could ask no other would found a second cluster.
    depends_on:
      node1: {condition: service_healthy}
      node2: {condition: service_healthy}
      node3: {condition: service_healthy}

volumes:
  node1:
  node2:
  node3:
