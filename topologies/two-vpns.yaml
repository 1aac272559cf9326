# Two customers with the same addresses share one tunnel. Only the label tells them apart.
#
#     red1  ---+                      +--- red2
#              pe1 ====== r1 ====== pe2
#     blue1 ---+                      +--- blue2
#     10.1.0.1                             10.2.0.1
version: 1

switches:
  pe1:
    interfaces:
      red: {port: 1, vrf: red, addresses: [10.1.0.254/24]}
      blue: {port: 2, vrf: blue, addresses: [10.1.0.254/24]}
      core: {port: 3, addresses: [172.16.1.1/24]}
    tunnels:
      to-pe2: {type: mpls-udp, local: 172.16.1.1, remote: 172.16.2.2, udp_checksum: true}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.1.2}
      - {prefix: 10.2.0.0/24, vrf: red, push: [201], tunnel: to-pe2}
      - {prefix: 10.2.0.0/24, vrf: blue, push: [202], tunnel: to-pe2}
    labels:
      101: {pop: true, vrf: red}
      102: {pop: true, vrf: blue}

  pe2:
    interfaces:
      red: {port: 1, vrf: red, addresses: [10.2.0.254/24]}
      blue: {port: 2, vrf: blue, addresses: [10.2.0.254/24]}
      core: {port: 3, addresses: [172.16.2.2/24]}
    tunnels:
      to-pe1: {type: mpls-udp, local: 172.16.2.2, remote: 172.16.1.1, udp_checksum: true}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.2.1}
      - {prefix: 10.1.0.0/24, vrf: red, push: [101], tunnel: to-pe1}
      - {prefix: 10.1.0.0/24, vrf: blue, push: [102], tunnel: to-pe1}
    labels:
      201: {pop: true, vrf: red}
      202: {pop: true, vrf: blue}

lab:
  description: Two VPNs with the same addresses, over one tunnel
  hosts:
    red1: &west
      interfaces: {eth0: [10.1.0.1/24]}
      routes: [{prefix: 0.0.0.0/0, via: 10.1.0.254}]
    blue1: *west
    red2: &east
      interfaces: {eth0: [10.2.0.1/24]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}]
    blue2: *east
  routers:
    r1:
      interfaces: {to-pe1: [172.16.1.2/24], to-pe2: [172.16.2.1/24]}
  links:
    - [red1.eth0, pe1.red]
    - [blue1.eth0, pe1.blue]
    - [pe1.core, r1.to-pe1]
    - [r1.to-pe2, pe2.core]
    - [pe2.red, red2.eth0]
    - [pe2.blue, blue2.eth0]
  checks:
    - red1 ping -c 1 -w 10 10.2.0.1
    - blue1 ping -c 1 -w 10 10.2.0.1
    # Neither can reach the core.
    - red1 ping -c 1 -w 10 172.16.1.2 | grep 'Net Unreachable'
    # While one 10.2.0.1 is deaf, the other still answers its own VPN, and only that.
    - red2 echo 1 > /proc/sys/net/ipv4/icmp_echo_ignore_all
    - red1 ping -c 1 -w 1 10.2.0.1 | grep ' 0 received'
    - blue1 ping -c 1 -w 10 10.2.0.1
    - red2 echo 0 > /proc/sys/net/ipv4/icmp_echo_ignore_all
