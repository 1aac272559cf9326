# A core link of 1400 bytes, between routers that drop all ICMP. Nothing tells a tunnel across it
# that its packets are too big, unless it probes.
#
#     h1 --- pe1 === r1 ==(MTU 1400)== r2 === pe2 --- h2
#
# Addresses that end in 1 are reached through a plain tunnel, and those that end in 2 through one
# with `probe_mtu`.
version: 1

switches:
  pe1:
    loopbacks: [10.255.1.1, 10.255.1.2]
    interfaces:
      site: {port: 1, vrf: red, addresses: [10.1.0.254/24]}
      core: {port: 2, addresses: [172.16.1.1/24]}
    tunnels:
      plain: {type: mpls-gre, local: 10.255.1.1, remote: 10.255.2.1}
      probed: {type: mpls-gre, local: 10.255.1.2, remote: 10.255.2.2, probe_mtu: true}
    routes:
      - {prefix: 10.255.2.0/24, via: 172.16.1.2}
      - {prefix: 10.2.0.0/24, vrf: red, push: [200], tunnel: plain}
      - {prefix: 10.2.0.2/32, vrf: red, push: [200], tunnel: probed}
    labels:
      100: {pop: true, vrf: red}

  pe2:
    loopbacks: [10.255.2.1, 10.255.2.2]
    interfaces:
      site: {port: 1, vrf: red, addresses: [10.2.0.254/24]}
      core: {port: 2, addresses: [172.16.3.2/24]}
    tunnels:
      plain: {type: mpls-gre, local: 10.255.2.1, remote: 10.255.1.1}
      probed: {type: mpls-gre, local: 10.255.2.2, remote: 10.255.1.2, probe_mtu: true}
    routes:
      - {prefix: 10.255.1.0/24, via: 172.16.3.1}
      - {prefix: 10.1.0.0/24, vrf: red, push: [100], tunnel: plain}
      - {prefix: 10.1.0.2/32, vrf: red, push: [100], tunnel: probed}
    labels:
      200: {pop: true, vrf: red}

lab:
  description: A core that drops ICMP, and probes that find its MTU
  hosts:
    h1:
      interfaces: {eth0: [10.1.0.1/24, 10.1.0.2/24]}
      routes:
        - {prefix: 0.0.0.0/0, via: 10.1.0.254}
        - {prefix: 10.2.0.2/32, via: 10.1.0.254, source: 10.1.0.2}
    h2:
      interfaces: {eth0: [10.2.0.1/24, 10.2.0.2/24]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}]
  routers:
    r1:
      drops_icmp: true
      interfaces: {to-pe1: [172.16.1.2/24], to-r2: [172.16.2.1/24]}
      routes: [{prefix: 10.255.1.0/24, via: 172.16.1.1}, {prefix: 10.255.2.0/24, via: 172.16.2.2}]
    r2:
      drops_icmp: true
      interfaces: {to-r1: [172.16.2.2/24], to-pe2: [172.16.3.1/24]}
      routes: [{prefix: 10.255.1.0/24, via: 172.16.2.1}, {prefix: 10.255.2.0/24, via: 172.16.3.2}]
  links:
    - [h1.eth0, pe1.site]
    - [pe1.core, r1.to-pe1]
    - [r1.to-r2, r2.to-r1]
    - [r2.to-pe2, pe2.core]
    - [pe2.site, h2.eth0]
  mtus: {r1.to-r2: 1400}
  checks:
    - h1 ping -c 1 -w 10 10.2.0.1
    # The hole: large packets vanish, and no error comes.
    - h1 ping -c 3 -i 0.2 -W 0.5 -s 1400 10.2.0.1 | grep ' 0 received, 100%'
    # The switch pings a Linux host, and measures the hole.
    - sh p4mpls ping --switch=pe1 --vrf red 10.2.0.1 -c 1 -W 10
    - sh p4mpls ping --switch=pe1 --tunnel plain --mtu | grep 'path MTU 1400'
    # The cure. Each host is told the MTU, and then fits.
    - h1 for try in $(seq 100); do ping -c 1 -W 0.3 -s 1400 10.2.0.2 && break; done | grep '1 received'
    - h1 ip route get 10.2.0.2 | grep 'mtu 1372'
