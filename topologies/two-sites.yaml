# Two sites in the VPN "red", and between them an IP core that knows nothing of MPLS.
#
#                           +-- r2 --+
#     h1 --- pe1 --- r1 ----+        +---- r4 --- pe2 --- h2
#                           +-- r3 --+
#
# Each host has four addresses of each family, and each is reached through its own type of tunnel:
#
#     h2's address                     tunnel      outer header
#     10.2.0.1    2001:db8:2::1        mpls-udp    IPv4
#     10.2.0.2    2001:db8:2::2        mpls-gre    IPv4
#     10.2.0.3    2001:db8:2::3        mpls-ip     IPv6
#     10.2.0.4    2001:db8:2::4        ipip        IPv6
version: 1

switches:
  pe1:
    loopbacks: [10.255.0.1, "2001:db8:ff::1"]
    interfaces:
      site: {port: 1, vrf: red, addresses: [10.1.0.254/24, "2001:db8:1::fe/64"]}
      core: {port: 2, addresses: [172.16.1.1/24, "2001:db8:c1::1/64"]}
    tunnels:
      udp: {type: mpls-udp, local: 10.255.0.1, remote: 10.255.0.2, udp_checksum: true}
      gre: {type: mpls-gre, local: 10.255.0.1, remote: 10.255.0.2}
      ip: {type: mpls-ip, local: "2001:db8:ff::1", remote: "2001:db8:ff::2"}
      ipip: {type: ipip, local: "2001:db8:ff::1", remote: "2001:db8:ff::2", vrf: red}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.1.2}
      - {prefix: "::/0", via: "2001:db8:c1::2"}
      - {prefix: 10.2.0.0/24, vrf: red, push: [200], tunnel: udp}
      - {prefix: 10.2.0.2/32, vrf: red, push: [200], tunnel: gre}
      - {prefix: 10.2.0.3/32, vrf: red, push: [200], tunnel: ip}
      - {prefix: 10.2.0.4/32, vrf: red, tunnel: ipip}
      - {prefix: "2001:db8:2::/64", vrf: red, push: [200], tunnel: udp}
      - {prefix: "2001:db8:2::2/128", vrf: red, push: [200], tunnel: gre}
      - {prefix: "2001:db8:2::3/128", vrf: red, push: [200], tunnel: ip}
      - {prefix: "2001:db8:2::4/128", vrf: red, tunnel: ipip}
    labels:
      100: {pop: true, vrf: red}

  pe2:
    loopbacks: [10.255.0.2, "2001:db8:ff::2"]
    interfaces:
      site: {port: 1, vrf: red, addresses: [10.2.0.254/24, "2001:db8:2::fe/64"]}
      core: {port: 2, addresses: [172.16.6.2/24, "2001:db8:c6::2/64"]}
    tunnels:
      udp: {type: mpls-udp, local: 10.255.0.2, remote: 10.255.0.1, udp_checksum: true}
      gre: {type: mpls-gre, local: 10.255.0.2, remote: 10.255.0.1}
      ip: {type: mpls-ip, local: "2001:db8:ff::2", remote: "2001:db8:ff::1"}
      ipip: {type: ipip, local: "2001:db8:ff::2", remote: "2001:db8:ff::1", vrf: red}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.6.1}
      - {prefix: "::/0", via: "2001:db8:c6::1"}
      - {prefix: 10.1.0.0/24, vrf: red, push: [100], tunnel: udp}
      - {prefix: 10.1.0.2/32, vrf: red, push: [100], tunnel: gre}
      - {prefix: 10.1.0.3/32, vrf: red, push: [100], tunnel: ip}
      - {prefix: 10.1.0.4/32, vrf: red, tunnel: ipip}
      - {prefix: "2001:db8:1::/64", vrf: red, push: [100], tunnel: udp}
      - {prefix: "2001:db8:1::2/128", vrf: red, push: [100], tunnel: gre}
      - {prefix: "2001:db8:1::3/128", vrf: red, push: [100], tunnel: ip}
      - {prefix: "2001:db8:1::4/128", vrf: red, tunnel: ipip}
    labels:
      200: {pop: true, vrf: red}

lab:
  description: Two sites, each type of tunnel, and a Linux core with two equal-cost paths
  # A host's routes choose its source address, so that replies take the same type of tunnel.
  hosts:
    h1:
      interfaces:
        eth0: [10.1.0.1/24, 10.1.0.2/24, 10.1.0.3/24, 10.1.0.4/24,
               "2001:db8:1::1/64", "2001:db8:1::2/64", "2001:db8:1::3/64", "2001:db8:1::4/64"]
      routes:
        - {prefix: 0.0.0.0/0, via: 10.1.0.254, source: 10.1.0.1}
        - {prefix: 10.2.0.2/32, via: 10.1.0.254, source: 10.1.0.2}
        - {prefix: 10.2.0.3/32, via: 10.1.0.254, source: 10.1.0.3}
        - {prefix: 10.2.0.4/32, via: 10.1.0.254, source: 10.1.0.4}
        - {prefix: "::/0", via: "2001:db8:1::fe", source: "2001:db8:1::1"}
        - {prefix: "2001:db8:2::2/128", via: "2001:db8:1::fe", source: "2001:db8:1::2"}
        - {prefix: "2001:db8:2::3/128", via: "2001:db8:1::fe", source: "2001:db8:1::3"}
        - {prefix: "2001:db8:2::4/128", via: "2001:db8:1::fe", source: "2001:db8:1::4"}
    h2:
      interfaces:
        eth0: [10.2.0.1/24, 10.2.0.2/24, 10.2.0.3/24, 10.2.0.4/24,
               "2001:db8:2::1/64", "2001:db8:2::2/64", "2001:db8:2::3/64", "2001:db8:2::4/64"]
      routes:
        - {prefix: 0.0.0.0/0, via: 10.2.0.254, source: 10.2.0.1}
        - {prefix: 10.1.0.2/32, via: 10.2.0.254, source: 10.2.0.2}
        - {prefix: 10.1.0.3/32, via: 10.2.0.254, source: 10.2.0.3}
        - {prefix: 10.1.0.4/32, via: 10.2.0.254, source: 10.2.0.4}
        - {prefix: "::/0", via: "2001:db8:2::fe", source: "2001:db8:2::1"}
        - {prefix: "2001:db8:1::2/128", via: "2001:db8:2::fe", source: "2001:db8:2::2"}
        - {prefix: "2001:db8:1::3/128", via: "2001:db8:2::fe", source: "2001:db8:2::3"}
        - {prefix: "2001:db8:1::4/128", via: "2001:db8:2::fe", source: "2001:db8:2::4"}
  routers:
    r1:
      interfaces:
        to-pe1: [172.16.1.2/24, "2001:db8:c1::2/64"]
        to-r2: [172.16.2.1/24, "2001:db8:c2::1/64"]
        to-r3: [172.16.3.1/24, "2001:db8:c3::1/64"]
      routes:
        - {prefix: 10.255.0.1/32, via: 172.16.1.1}
        - {prefix: 10.255.0.2/32, via: [172.16.2.2, 172.16.3.2]}
        - {prefix: "2001:db8:ff::1/128", via: "2001:db8:c1::1"}
        - {prefix: "2001:db8:ff::2/128", via: ["2001:db8:c2::2", "2001:db8:c3::2"]}
    r2:
      interfaces:
        to-r1: [172.16.2.2/24, "2001:db8:c2::2/64"]
        to-r4: [172.16.4.1/24, "2001:db8:c4::1/64"]
      routes:
        - {prefix: 10.255.0.1/32, via: 172.16.2.1}
        - {prefix: 10.255.0.2/32, via: 172.16.4.2}
        - {prefix: "2001:db8:ff::1/128", via: "2001:db8:c2::1"}
        - {prefix: "2001:db8:ff::2/128", via: "2001:db8:c4::2"}
    r3:
      interfaces:
        to-r1: [172.16.3.2/24, "2001:db8:c3::2/64"]
        to-r4: [172.16.5.1/24, "2001:db8:c5::1/64"]
      routes:
        - {prefix: 10.255.0.1/32, via: 172.16.3.1}
        - {prefix: 10.255.0.2/32, via: 172.16.5.2}
        - {prefix: "2001:db8:ff::1/128", via: "2001:db8:c3::1"}
        - {prefix: "2001:db8:ff::2/128", via: "2001:db8:c5::2"}
    r4:
      interfaces:
        to-r2: [172.16.4.2/24, "2001:db8:c4::2/64"]
        to-r3: [172.16.5.2/24, "2001:db8:c5::2/64"]
        to-pe2: [172.16.6.1/24, "2001:db8:c6::1/64"]
      routes:
        - {prefix: 10.255.0.1/32, via: [172.16.4.1, 172.16.5.1]}
        - {prefix: 10.255.0.2/32, via: 172.16.6.2}
        - {prefix: "2001:db8:ff::1/128", via: ["2001:db8:c4::1", "2001:db8:c5::1"]}
        - {prefix: "2001:db8:ff::2/128", via: "2001:db8:c6::2"}
  links:
    - [h1.eth0, pe1.site]
    - [pe1.core, r1.to-pe1]
    - [r1.to-r2, r2.to-r1]
    - [r1.to-r3, r3.to-r1]
    - [r2.to-r4, r4.to-r2]
    - [r3.to-r4, r4.to-r3]
    - [r4.to-pe2, pe2.core]
    - [pe2.site, h2.eth0]
  checks:
    - h1 for n in 1 2 3 4; do ping -c 1 -w 10 10.2.0.$n || exit; done
    - h1 for n in 1 2 3 4; do ping -c 1 -w 10 2001:db8:2::$n || exit; done
