# The agent's only network is internal, and the proxy is the only other thing on it.
name: exeat

services:
  exeat:
    build: {context: .., dockerfile: deploy/Dockerfile}
    image: exeat
    # No port is published, so clients need no identity. With several agents, use --agents instead.
    command:
      - serve
      - --listen=0.0.0.0:8080
      - --admin=127.0.0.1:9090
      - --policy=/etc/exeat/policy/exeat.yaml
      - --allow-anonymous
    networks: [agents, outside]
    sysctls: {net.ipv4.ip_forward: 0}
    volumes:
      - state:/var/lib/exeat
      - certs:/var/lib/exeat/certs
      # The folder, because an editor replaces the file and a mount of the file would keep the old one.
      - ./policy:/etc/exeat/policy:ro
    tmpfs: [/tmp]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    # Calls get 30 s to finish (--drain), and then their records are written and signed.
    stop_grace_period: 60s

  agent:
    # Put your agent's image and command here. As it stands, this checks the set-up and exits.
    image: exeat
    pull_policy: never
    command: [doctor]
    healthcheck: {disable: true}
    env_file: agent.env
    networks: [agents]
    volumes:
      - certs:/etc/exeat/certs:ro
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    depends_on:
      exeat: {condition: service_healthy}

networks:
  agents:
    internal: true
    # Otherwise the host has an address on this network, and the agent can reach the host's services.
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: "true"}
  outside: {}

volumes:
  state: {}
  certs: {}
