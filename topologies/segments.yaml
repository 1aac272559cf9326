# Segment routing over UDP (RFC 8663). Each switch has a node label, which means "by IP to that
# switch" wherever it is on top. r1 and r2 are Linux routers that know no MPLS.
#
#                    s1 (16011)    s2 (16012)
#                       |             |
#     h1 --- pe1 ------ r1 ---------- r2 ------ pe2 --- h2
#          (16001)                            (16002)
#
# Each switch pops the label of the next, as the hop before it. The last such pop leaves an
# explicit null, since MPLS in UDP needs a label.
version: 1

switches:
  pe1:
    loopbacks: [10.255.0.1]
    interfaces:
      site: {port: 1, addresses: [10.1.0.254/24, "2001:db8:1::fe/64"]}
      core: {port: 2, mtu: 1600, addresses: [172.16.1.1/24]}
    tunnels:
      to-s1: {type: mpls-udp, local: 10.255.0.1, remote: 10.255.0.11}
      to-s2: {type: mpls-udp, local: 10.255.0.1, remote: 10.255.0.12}
      to-pe2: {type: mpls-udp, local: 10.255.0.1, remote: 10.255.0.2}
    routes:
      - {prefix: 10.255.0.0/24, via: 172.16.1.2}
      - {prefix: 10.2.0.0/24, push: [explicit-null], tunnel: to-pe2, description: the shortest way}
      - {prefix: 10.2.0.2/32, push: [16012, 16002], tunnel: to-s1, description: by s1 and s2}
      - {prefix: "2001:db8:2::/64", push: [16011, 16002], tunnel: to-s2, description: by s2 and s1}
    labels:
      16001: {pop: true}
      16002: {pop: true, tunnel: to-pe2}
      16011: {pop: true, tunnel: to-s1}
      16012: {pop: true, tunnel: to-s2}

  s1:
    loopbacks: [10.255.0.11]
    interfaces:
      core: {port: 1, mtu: 1600, addresses: [172.16.11.1/24]}
    tunnels:
      to-pe1: {type: mpls-udp, local: 10.255.0.11, remote: 10.255.0.1}
      to-s2: {type: mpls-udp, local: 10.255.0.11, remote: 10.255.0.12}
      to-pe2: {type: mpls-udp, local: 10.255.0.11, remote: 10.255.0.2}
    routes:
      - {prefix: 10.255.0.0/24, via: 172.16.11.2}
    labels:
      16001: {pop: true, tunnel: to-pe1}
      16002: {pop: true, tunnel: to-pe2}
      16011: {pop: true}
      16012: {pop: true, tunnel: to-s2}

  s2:
    loopbacks: [10.255.0.12]
    interfaces:
      core: {port: 1, mtu: 1600, addresses: [172.16.12.1/24]}
    tunnels:
      to-pe1: {type: mpls-udp, local: 10.255.0.12, remote: 10.255.0.1}
      to-s1: {type: mpls-udp, local: 10.255.0.12, remote: 10.255.0.11}
      to-pe2: {type: mpls-udp, local: 10.255.0.12, remote: 10.255.0.2}
    routes:
      - {prefix: 10.255.0.0/24, via: 172.16.12.2}
    labels:
      16001: {pop: true, tunnel: to-pe1}
      16002: {pop: true, tunnel: to-pe2}
      16011: {pop: true, tunnel: to-s1}
      16012: {pop: true}

  pe2:
    loopbacks: [10.255.0.2]
    interfaces:
      site: {port: 1, addresses: [10.2.0.254/24, "2001:db8:2::fe/64"]}
      core: {port: 2, mtu: 1600, addresses: [172.16.2.1/24]}
    tunnels:
      to-pe1: {type: mpls-udp, local: 10.255.0.2, remote: 10.255.0.1}
      to-s1: {type: mpls-udp, local: 10.255.0.2, remote: 10.255.0.11}
      to-s2: {type: mpls-udp, local: 10.255.0.2, remote: 10.255.0.12}
    routes:
      - {prefix: 10.255.0.0/24, via: 172.16.2.2}
      # The way back keeps pe1's label to the end, and pe1 pops it.
      - {prefix: 10.1.0.0/24, push: [16001], tunnel: to-pe1}
      - {prefix: "2001:db8:1::/64", push: [16001], tunnel: to-pe1}
    labels:
      16001: {pop: true, tunnel: to-pe1}
      16002: {pop: true}
      16011: {pop: true, tunnel: to-s1}
      16012: {pop: true, tunnel: to-s2}

lab:
  description: Segment routing over UDP, across routers that know no MPLS
  hosts:
    h1:
      interfaces: {eth0: [10.1.0.1/24, "2001:db8:1::1/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.1.0.254}, {prefix: "::/0", via: "2001:db8:1::fe"}]
    h2:
      interfaces: {eth0: [10.2.0.1/24, 10.2.0.2/24, "2001:db8:2::1/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}, {prefix: "::/0", via: "2001:db8:2::fe"}]
  routers:
    r1:
      interfaces: {to-pe1: [172.16.1.2/24], to-s1: [172.16.11.2/24], to-r2: [172.16.0.1/24]}
      routes:
        - {prefix: 10.255.0.1/32, via: 172.16.1.1}
        - {prefix: 10.255.0.11/32, via: 172.16.11.1}
        - {prefix: 10.255.0.0/24, via: 172.16.0.2}
    r2:
      interfaces: {to-pe2: [172.16.2.2/24], to-s2: [172.16.12.2/24], to-r1: [172.16.0.2/24]}
      routes:
        - {prefix: 10.255.0.2/32, via: 172.16.2.1}
        - {prefix: 10.255.0.12/32, via: 172.16.12.1}
        - {prefix: 10.255.0.0/24, via: 172.16.0.1}
  links:
    - [h1.eth0, pe1.site]
    - [pe1.core, r1.to-pe1]
    - [s1.core, r1.to-s1]
    - [r1.to-r2, r2.to-r1]
    - [s2.core, r2.to-s2]
    - [r2.to-pe2, pe2.core]
    - [pe2.site, h2.eth0]
  mtus: {r1.to-r2: 1600}
  checks:
    - h1 for to in 10.2.0.1 10.2.0.2 2001:db8:2::1; do ping -c 1 -w 10 $to || exit; done
    - h1 ping -c 1 -w 10 -M do -s 1472 10.2.0.2
    # Each switch on the path reports the labels that were left when it got the packet.
    - h1 traceroute -e -n -q 1 10.2.0.2 | tr -d '\n' | grep -E
      ' 2 +[0-9.]+ <MPLS:L=16012,[^/]*/L=16002,.* 3 +[0-9.]+ <MPLS:L=16002,.* 4 +[0-9.]+ <MPLS:L=0,.* 5 +10.2.0.2 '
    - h1 traceroute -e -n -q 1 2001:db8:2::1 | tr -d '\n' | grep -E
      ' 2 +[^ ]+ <MPLS:L=16011,[^/]*/L=16002,.* 3 +[^ ]+ <MPLS:L=16002,.* 4 +[^ ]+ <MPLS:L=2,.* 5 +2001:db8:2::1 '
    - h1 traceroute -n -q 1 10.2.0.1 | tail -n 1 | grep -E '^ 3 +10.2.0.1 '
    # The path is the head's choice: without s2, only the shortest way is left.
    - link s2 r2 down
    - h1 ping -c 1 -w 10 10.2.0.1 && ! ping -c 1 -W 1 10.2.0.2
    - link s2 r2 up
