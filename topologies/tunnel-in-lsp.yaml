# An LSP whose middle hop is a tunnel: p1 and p2 are neighbours on it, across a router with no MPLS.
#
#     h1 --- pe1 --- p1 === r1 === p2 --- pe2 --- h2
#       eastward:  101     102      103
#       westward:  203     202      201
version: 1

switches:
  pe1:
    interfaces:
      site: {port: 1, addresses: [10.1.0.254/24, "2001:db8:1::fe/64"]}
      lsp: {port: 2, mpls: true, addresses: [172.16.1.1/24]}
    routes:
      - {prefix: 10.2.0.0/24, push: [101], via: 172.16.1.2}
      - {prefix: "2001:db8:2::/64", push: [101], via: 172.16.1.2}
    labels:
      203: {pop: true}

  p1:
    interfaces:
      lsp: {port: 1, mpls: true, addresses: [172.16.1.2/24]}
      core: {port: 2, addresses: [172.16.2.1/24, "2001:db8:c2::1/64"]}
    tunnels:
      to-p2: {type: mpls-gre, local: 172.16.2.1, remote: 172.16.3.2}
    routes:
      - {prefix: 172.16.3.0/24, via: 172.16.2.2}
    labels:
      101: {swap: [102], tunnel: to-p2}
      202: {swap: [203], via: 172.16.1.1}

  p2:
    interfaces:
      core: {port: 1, addresses: [172.16.3.2/24, "2001:db8:c3::2/64"]}
      lsp: {port: 2, mpls: true, addresses: [172.16.4.1/24]}
    tunnels:
      to-p1: {type: mpls-gre, local: 172.16.3.2, remote: 172.16.2.1}
    routes:
      - {prefix: 172.16.2.0/24, via: 172.16.3.1}
    labels:
      102: {swap: [103], via: 172.16.4.2}
      201: {swap: [202], tunnel: to-p1}

  pe2:
    interfaces:
      lsp: {port: 1, mpls: true, addresses: [172.16.4.2/24]}
      site: {port: 2, addresses: [10.2.0.254/24, "2001:db8:2::fe/64"]}
    routes:
      - {prefix: 10.1.0.0/24, push: [201], via: 172.16.4.1}
      - {prefix: "2001:db8:1::/64", push: [201], via: 172.16.4.1}
    labels:
      103: {pop: true}

lab:
  description: An LSP whose middle hop is a tunnel
  hosts:
    h1:
      interfaces: {eth0: [10.1.0.1/24, "2001:db8:1::1/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.1.0.254}, {prefix: "::/0", via: "2001:db8:1::fe"}]
    h2:
      interfaces: {eth0: [10.2.0.1/24, "2001:db8:2::1/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}, {prefix: "::/0", via: "2001:db8:2::fe"}]
  routers:
    r1:
      interfaces: {to-p1: [172.16.2.2/24], to-p2: [172.16.3.1/24]}
  links:
    - [h1.eth0, pe1.site]
    - [pe1.lsp, p1.lsp]
    - [p1.core, r1.to-p1]
    - [r1.to-p2, p2.core]
    - [p2.lsp, pe2.lsp]
    - [pe2.site, h2.eth0]
  checks:
    - h1 ping -c 1 -w 10 10.2.0.1 | grep ttl=60
    - h1 ping -c 1 -w 10 2001:db8:2::1 | grep ttl=60
    # Each switch reports the label that it got, and r1 is no hop of the LSP.
    - h1 traceroute -e -n -q 1 10.2.0.1 | tr -d '\n' |
      grep -E ' 2 +172.16.1.2 <MPLS:L=101,.* 3 +172.16.3.2 <MPLS:L=102,.* 5 +10.2.0.1 '
    # p1's answer to a full-size packet follows the LSP to pe2, and comes back from there.
    - h1 ping -c 3 -i 0.3 -M do -s 1468 10.2.0.1 2>&1 | grep -E 'mtu ?= ?1472'
