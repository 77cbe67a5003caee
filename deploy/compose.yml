# Three peers on a private network with a fresh key. docs/guide/deploy.md has the commands.
version: "2.4"

x-peer: &peer
  image: ${IMAGE:-peerd}
  build:
    context: ..
    args: {BUILDER: "${BUILDER:-golang:1.26}"}
  cap_drop: [ALL]
  restart: unless-stopped
  networks: [peers]

x-joiner: &joiner
  <<: *peer
  command: [--join, /invite/invite]
  depends_on:
    a:
      condition: service_healthy

services:
  a:
    <<: *peer
    command: [--invite-file, /invite/invite]
    volumes: ["a:/data", "invite:/invite"]
  b:
    <<: *joiner
    volumes: ["b:/data", "invite:/invite:ro"]
  c:
    <<: *joiner
    volumes: ["c:/data", "invite:/invite:ro"]

networks:
  peers:
    internal: true

volumes:
  a:
  b:
  c:
  invite:
