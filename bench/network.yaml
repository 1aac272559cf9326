# The switch that bench/forwarding.py measures.
version: 1
switches:
  pe:
    interfaces:
      site:
        port: 1
        mac: 02:00:00:00:01:01
        vrf: red
        addresses: [10.1.0.254/24]
        neighbors: {10.1.0.1: 02:00:00:00:01:02}
      core:
        port: 2
        mac: 02:00:00:00:02:01
        addresses: [192.0.2.1/24]
        neighbors: {192.0.2.2: 02:00:00:00:02:02}
    tunnels:
      far: {type: mpls-udp, local: 192.0.2.1, remote: 192.0.2.2, udp_checksum: true}
    routes:
      - {prefix: 10.2.0.0/24, vrf: red, push: [200], tunnel: far}
    labels:
      100: {pop: true, vrf: red}
