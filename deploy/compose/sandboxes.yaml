# Adds the `container` provider: COMPOSE_FILE=compose.yaml:sandboxes.yaml in .env.
#
# Whoever has the engine's socket has the machine, so only the two services that make sandboxes get it.
# Sandboxes have a network of their own, on which the servers are not.

x-engine: &engine
  volumes: ["${ENGINE_SOCKET:-/var/run/docker.sock}:/run/engine.sock"]
  group_add: ["${ENGINE_GROUP:?the number of the group that owns the engine's socket}"]
  networks: [default, sandboxes]

services:
  snapshot-controller: *engine
  orphan-sweeper: *engine
  edge: {networks: [default, sandboxes]}
  ws-gateway: {networks: {sandboxes: {}}}
  task-runner: {networks: [default, sandboxes]}

networks:
  sandboxes: {name: holdfast-sandboxes}
